"""The manual's recipes and claims, tried as a reader would try them."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

GUIDE = Path(__file__).parents[1] / "nbs/guide"


def collect_recipes():
    """Yield each code cell and fenced code block of the recipes, with its heading as the id."""
    for cell in json.loads((GUIDE / "recipes.ipynb").read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "code":
            source = f"```python\n{source}\n```"
        for title, code in re.findall(r"^## ([^\n]*)|```python\n(.*?)```", source, re.M | re.S):
            if title:
                heading = title
            else:
                yield pytest.param(code, id=heading)


@pytest.mark.parametrize("code", list(collect_recipes()))
def test_recipe_runs_as_standalone_script(code, tmp_path):
    (script := tmp_path / "recipe.py").write_text(code, encoding="utf-8")
    environment = os.environ | {"MPLBACKEND": "agg"}
    process = subprocess.run(
        [sys.executable, script], capture_output=True, text=True, env=environment
    )
    assert process.returncode == 0, process.stderr


NO_WIDGETS = 'import sys; sys.modules["ipywidgets"] = None  # so that importing it fails\n'
EXPLORE_SOURCE = "import ars_nb\nars_nb.explore(lambda x: -x * x, steps=2)"
PROGRESS_SOURCE = "import ars_nb\nx = ars_nb.sample(lambda x: -x * x, 100, progress=True)"
FAILING_SOURCE = """
import ars_nb
try:
    ars_nb.sample(lambda x: x * x, progress=True)
except ars_nb.SamplingError:
    pass
"""


def run_in_kernel(*sources):
    """Return the notebook that results from running `sources` as cells in a new kernel."""
    cells = [nbformat.v4.new_code_cell(source) for source in sources]
    return NotebookClient(nbformat.v4.new_notebook(cells=cells), kernel_name="python3").execute()


def assert_text_bars(text):
    assert "set-up" in text and "100%" in text and "Warning" not in text


def test_script_shows_text_progress_without_ipywidgets():
    # An old matplotlib warns of its own use of pyparsing, as it is imported.
    suppress_warnings = "import warnings\nwith warnings.catch_warnings(action='ignore'):\n"
    script = (
        f"{suppress_warnings}    import matplotlib.pyplot\n"
        f"{NO_WIDGETS}{EXPLORE_SOURCE}\n{PROGRESS_SOURCE}"
    )
    command = [sys.executable, "-W", "always", "-c", script]
    environment = os.environ | {"MPLBACKEND": "agg"}
    process = subprocess.run(command, capture_output=True, text=True, env=environment, check=True)
    assert_text_bars(process.stderr)


def test_kernel_shows_static_output_without_ipywidgets():
    _, explored, bars = run_in_kernel(NO_WIDGETS, EXPLORE_SOURCE, PROGRESS_SOURCE).cells
    (figure_output,) = explored.outputs
    assert "image/png" in figure_output.data
    assert_text_bars("".join(output.text for output in bars.outputs))


def test_progress_bar_style_is_danger_only_after_error():
    notebook = run_in_kernel(PROGRESS_SOURCE, FAILING_SOURCE)
    (widgets,) = notebook.metadata.widgets.values()
    states = [widget["state"] for widget in widgets["state"].values()]
    colours = [state["bar_style"] for state in states if "bar_style" in state]
    assert colours == ["success", "success", "danger"]
