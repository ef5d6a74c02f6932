"""The `mnar` command."""

from flows.cli.commands import app as app
from flows.cli.commands import main as main
