from lovcli import progress


def test_only_long_work_inside_the_block_is_heard(monkeypatch):
    heard = []
    with progress.reported_to(lambda *event: heard.append(event)):
        progress.report(0, 1, "quick work")
        monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.0)
        assert progress.with_progress(abs, [-3, -4], "sizes") == [3, 4]
    progress.report(0, 1, "later work")
    assert heard == [(0, 2, "sizes"), (1, 2, "sizes")]
