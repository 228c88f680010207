"""Puts Plotly's script into the package, so that an install need not hold the rest of Plotly."""

import shutil
from contextlib import suppress
from importlib.metadata import distribution
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

SCRIPT = "stream_adjust/report/assets/plotly.min.js"


class PlotlyScript(BuildHookInterface):
    def initialize(self, version, build_data):
        plotly = distribution("plotly")
        script = str(plotly.locate_file("plotly/package_data/plotly.min.js"))
        if version != "editable":
            build_data["force_include"][script] = SCRIPT
            (licence,) = (file for file in plotly.files if file.name.startswith("LICENSE"))
            build_data["force_include"][str(licence.locate())] = f"{SCRIPT}.LICENSE.txt"
        with suppress(OSError):  # for a package that runs from its source
            shutil.copyfile(script, Path(self.root, SCRIPT))
