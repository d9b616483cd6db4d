"""Every example of the manual and of the docstrings runs."""

import doctest
import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_global as jg

ROOT = Path(__file__).parents[1]
PAGES = {
    page.name: re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
FIRST_READ = ["README.md", "quick_start.md", "derivatives.md"]


@pytest.mark.parametrize(
    "page", [pytest.param(name, marks=() if name in FIRST_READ else pytest.mark.slow) for name in PAGES if PAGES[name]]
)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(PAGES[page])
    assert "assert " in code
    exec(compile(code, page, "exec"), {"__name__": "example"})


@pytest.mark.parametrize("name", [name for name in jg.__all__ if ">>>" in (getattr(jg, name).__doc__ or "")])
def test_docstring(name):
    test = doctest.DocTestParser().get_doctest(
        getattr(jg, name).__doc__, {"jg": jg, "jnp": jnp, "np": np}, name, None, 0
    )
    assert doctest.DocTestRunner().run(test).failed == 0


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]:
        for target in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
