"""Run the tutorial in the current folder: python tests/tutorial.py.

It needs only the standard library, so that it can test any installed lovcli: the one beside this
interpreter.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

PAGE = Path(__file__).resolve().parents[1] / "docs" / "tutorial.md"
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
RUNNERS = {"sh": ["sh", "-ec"], "python": [sys.executable, "-c"]}


def follow(folder):
    """Each block's language and text, with the result of the last one that was run."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    options = {"cwd": folder, "env": os.environ | {"PATH": path}, "encoding": "utf-8"}
    blocks, result = [], None
    for language, text in BLOCK.findall(PAGE.read_text(encoding="utf-8")):
        if language in RUNNERS:
            result = subprocess.run([*RUNNERS[language], text], capture_output=True, **options)
            if result.returncode:
                raise RuntimeError(f"{text}ended with {result.returncode}:\n{result.stderr}")
        blocks.append((language, text, result))
    return blocks


if __name__ == "__main__":
    *_, (_, _, last) = follow(Path.cwd())
    print(last.stdout)
