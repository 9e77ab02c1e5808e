"""The figures and the page that explain a run."""
