"""The sample chain and starter files that `lovcli init` writes out."""

import shlex
from pathlib import Path

from lovcli.errors import InputError
from lovcli.runs.store.writing import write_atomically, writing_to

_FILES = (
    "sample_data/synthetic_chain.csv",
    "sample_data/contracts.csv",
    "sample_data/index_chain.csv",
    "sample_data/index_closes.csv",
    "sample_data/index_vix.csv",
    "sample_data/index_quotes.csv",
    "sample_data/index_contracts.csv",
    "sample_data/index_days.csv",
    "sample_data/index_book.csv",
    "sample_data/index_note.csv",
    "configs/default.yaml",
    "configs/demo.yaml",
)


def write_starter_files(folder: Path) -> list[Path]:
    """Copy them into `folder`, unless that would replace a file that differs."""
    package = Path(__file__).parents[1]
    # A wheel carries them inside the package; a checkout has them beside it.
    home = package / "starter" if (package / "starter").is_dir() else package.parent
    contents = {folder / Path(name).name: (home / name).read_bytes() for name in _FILES}
    with writing_to(folder):
        for path, data in contents.items():
            if path.exists() and path.read_bytes() != data:
                raise InputError(f"{path} exists and differs. Move it, or give another folder.")
        folder.mkdir(parents=True, exist_ok=True)
    for path, data in contents.items():
        write_atomically(path, data)
    return list(contents)


def first_command(folder: Path) -> str:
    """The one that fits the synthetic chain in `folder`."""
    chain, config, run_dir = (str(folder / x) for x in ("synthetic_chain.csv", "demo.yaml", "run"))
    return shlex.join(["lovcli", "run", chain, "--config", config, "--run-dir", run_dir])
