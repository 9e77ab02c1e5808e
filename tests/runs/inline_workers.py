"""A batch's workers in this process, for tests that need no cluster."""

from contextlib import nullcontext

from lovcli.errors import InputError


class InlineWorkers:
    """`around` gives the context that each task runs in."""

    def __init__(self, monkeypatch, around=nullcontext):
        self.around = around
        monkeypatch.setattr("lovcli.runs.cluster.check_available", lambda: None)
        monkeypatch.setattr("lovcli.runs.cluster.connect", lambda *_: nullcontext(self))

    def run(self, tasks):
        for key, task in tasks.items():
            with self.around():
                try:
                    outcome = task()
                except InputError as error:
                    outcome = error
            yield key, outcome
