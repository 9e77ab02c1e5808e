// A figure is drawn when it nears the screen, so a page with a hundred of them opens at once.
const template = JSON.parse(document.getElementById("theme").textContent);
const config = {
  responsive: true,
  displaylogo: false,
  modeBarButtons: [["zoom2d", "pan2d", "autoScale2d", "resetScale2d", "toImage"]],
};

function draw(plot) {
  if (plot.data) return;
  const { data, layout } = JSON.parse(plot.nextElementSibling.textContent);
  Plotly.newPlot(plot, data, { ...layout, template }, config);
}

function show(chart, chosen) {
  chart.querySelectorAll(".switch button").forEach((button, index) => {
    button.setAttribute("aria-pressed", index === chosen);
  });
  chart.querySelectorAll(".view").forEach((view, index) => {
    view.hidden = index !== chosen;
  });
  // The window may have changed size while they were hidden.
  chart.querySelectorAll(".view:not([hidden]) .js-plotly-plot").forEach(Plotly.Plots.resize);
}

const watcher = new IntersectionObserver(
  (entries) => entries.filter((entry) => entry.isIntersecting).forEach((entry) => draw(entry.target)),
  { rootMargin: "300px" },
);
document.querySelectorAll(".plot").forEach((plot) => watcher.observe(plot));

document.querySelectorAll(".chart").forEach((chart) => {
  chart.querySelectorAll(".switch button").forEach((button, index) => {
    button.addEventListener("click", () => show(chart, index));
  });
});

addEventListener("beforeprint", () => {
  document.querySelectorAll(".view:not([hidden]) .plot").forEach(draw);
});
