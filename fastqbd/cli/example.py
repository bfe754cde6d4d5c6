"""``fastqbd example``. Each file in ``examples/`` is one, and its first line says what it shows."""

from argparse import Namespace
from importlib.resources import files

from fastqbd.cli.output import table
from fastqbd.io.names import unknown_name


def examples() -> dict[str, str]:
    """The text of each example, by name."""
    found = sorted((files("fastqbd.cli") / "examples").iterdir(), key=lambda file: file.name)
    return {file.name.removesuffix(".toml"): file.read_text("utf-8") for file in found if file.name.endswith(".toml")}


def run(arguments: Namespace) -> None:
    """Print one example, or list them."""
    texts = examples()
    if arguments.name is None:
        print(table({name: text.splitlines()[0].lstrip("# ") for name, text in texts.items()}))
    elif arguments.name.lower() in texts:
        print(texts[arguments.name.lower()], end="")
    else:
        raise unknown_name(f"there is no example {arguments.name!r}", arguments.name, texts)
