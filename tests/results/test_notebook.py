"""What a notebook shows, in a real kernel."""

import nbformat
import pytest
from nbclient import NotebookClient

CELL = """
import bundlereg as br
cars = br.datasets.load("automobiles")
res = br.Logit("share ~ price + hpwt | blp(hpwt)", cars, market="year").fit(cluster="model")
res.costs()
res.markups()
merger = res.counterfactual(merge=["Ford", "GM"], markets=1990, reps=10, progress=True)
"""


@pytest.mark.long
def test_each_warning_is_shown_once_and_the_bar_leaves_nothing():
    book = NotebookClient(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(CELL)]), timeout=120).execute()
    outputs = book.cells[0].outputs
    warned = "".join(output.text for output in outputs if output.output_type == "stream")
    assert warned.count("of 2,217 recovered costs are negative") == 1
    assert "ipywidgets" not in warned and "Draws" not in warned
    assert [output.data["text/plain"] for output in outputs if output.output_type == "display_data"] == [""]
