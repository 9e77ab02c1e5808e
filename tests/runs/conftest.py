from tests.runs.fixtures import chain, do, run_dir, swap_step, toy_steps  # noqa: F401
