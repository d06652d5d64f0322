"""The manual as a site. Building it runs the notebooks."""

import subprocess
import sys

from docutils import nodes
from sphinx.util.docutils import SphinxDirective

from ecflow import __version__
from ecflow.cli import COMMANDS

project, release = "ecflow", __version__
html_theme, html_title, html_show_copyright = "furo", "ecflow", False
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
default_role = "code"
nb_execution_mode, nb_execution_in_temp, nb_execution_raise_on_error = "force", True, True
nb_execution_timeout = 600


class CommandHelp(SphinxDirective):
    """Each command's `--help`, so that the reference cannot go stale."""

    def run(self):
        blocks = []
        for name in (command.__name__ for command in COMMANDS):
            text = subprocess.check_output([sys.executable, "-m", "ecflow", name, "--help"], text=True)
            blocks += [nodes.rubric(text=f"ecflow {name}"), nodes.literal_block(text=text, language="text")]
        return blocks


def setup(app):
    app.add_directive("command-help", CommandHelp)
