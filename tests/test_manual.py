"""Every Python example in the README and the manual runs. The examples of one page share their names."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = {
    page.name: examples
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (examples := re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL))
}


@pytest.mark.parametrize("page", PAGES)
def test_examples_run_and_give_what_they_say(page, tmp_path, monkeypatch):
    """A line such as ``law.mean()  # 3.25`` must give that number, to the digits shown."""
    monkeypatch.chdir(tmp_path)
    scope = {}
    for example in PAGES[page]:
        exec(example, scope)
        for expression, digits, exponent in re.findall(
            r"^(\w[^=\n]*?|\w\S*\(.*\)) +# (-?\d+\.\d+)(e-?\d+)?$", example, re.M
        ):
            last_place = float(f"1{exponent or 'e0'}") / 10 ** len(digits.partition(".")[2])
            assert eval(expression, scope) == pytest.approx(float(digits + exponent), abs=last_place, rel=0), expression
