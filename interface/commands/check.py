"""`cooploc check`."""

from cooploc.commands.common import ColumnsOption, SiteArgument, print_text, print_warnings
from cooploc.reports.text import format_blocks


def command(site: SiteArgument, columns: ColumnsOption = None) -> None:
    """Show how a site was understood, without solving it."""
    from cooploc.workflows.check import check

    blocks, warnings = check(site, columns)
    print_text(format_blocks(blocks).rstrip())
    print_warnings(warnings)
