"""The report on a replayed campaign."""

import numpy as np
from matplotlib.figure import Figure

from cooploc.datasets.sites.model_file import format_model, parse_model
from cooploc.datasets.tables.text import listed
from cooploc.models.arrays import Floats
from cooploc.models.posterior import Posterior
from cooploc.reports.pages.colours import BLUE, GREY, INK, RED
from cooploc.reports.pages.figure_style import new_figure
from cooploc.reports.pages.figures import add_legend, draw_regions, maps_figure, same_limits
from cooploc.reports.pages.outlines import region_outline
from cooploc.reports.pages.page import Page
from cooploc.reports.results.readable import learned_table
from cooploc.reports.results.replay import Replay
from cooploc.reports.scores.regions import NOMINAL
from cooploc.reports.scores.truth import score_posterior


def replay_page(replay: Replay) -> Page:
    summary, field = replay.summary, replay.field
    sizes = f"{len(field.unknowns)} unknown nodes, {len(field.edges)} links"
    failed = [name for name, posterior in replay.posteriors.items() if not posterior.converged]
    alarms = [f"Not converged: {listed(failed)}. Those rows and maps may be wrong."] if failed else []
    subtitle = f"{sizes}; anchors {', '.join(summary['anchors'])}"
    page = Page(f"Replay of {summary['dataset']}", subtitle, replay.warnings, alarms)
    page.heading("Scores")
    page.text(
        "The textbook model takes the channel as known and the links as independent. The learned model is "
        "given only the anchors, the links and the area. Honest 90% regions hold about 90% of the truths."
    )
    page.table(replay.readable(), " ".join(replay.legend()))
    truth = replay.site.true_positions(next(iter(replay.posteriors.values())).nodes)
    levels = {name: score_posterior(each, truth, field).levels for name, each in replay.posteriors.items()}
    references = {
        name: posterior
        for name, posterior in replay.posteriors.items()
        if name in ("learned, auto", f"textbook, {summary['reference']}")
    }
    page.figure(
        _close_up_figure(references, truth, levels),
        "Every node's 90% region, drawn about its true position. Nine in ten should hold the cross.",
    )
    page.figure(_coverage_figure(replay.posteriors, levels), "A curve below the diagonal is overconfident.")
    page.heading("Maps")
    page.figure(
        maps_figure(field, replay.posteriors, truth), "90% regions, each mean tied to its true position."
    )
    page.heading("Models")
    if summary["learned_model"] is not None:
        page.table(learned_table(summary["learned_model"]), "The channel, as learned from the readings.")
    if summary["textbook_model"] is not None:
        page.text("The textbook model:")
        page.code(format_model(parse_model(summary["textbook_model"])))
    page.heading("Credit and terms")
    for note in summary["notes"]:
        page.text(note)
    return page


def _close_up_figure(posteriors: dict[str, Posterior], truth: Floats, levels: dict[str, Floats]) -> Figure:
    """On a map of a whole building, regions of a few centimetres are only dots."""
    figure, panels = new_figure(1, len(posteriors), (4.6, 4.4))
    for axes, (name, posterior) in zip(panels[0], posteriors.items(), strict=True):
        errors, held = (posterior.samples - truth)[..., :2], levels[name] <= NOMINAL
        outlines = [region_outline(cloud) for cloud in errors.swapaxes(0, 1)]
        draw_regions(axes, outlines, np.where(held, BLUE, RED).tolist(), 0.06)
        axes.plot(0, 0, "x", color=INK, ms=9, mew=2, label="truth")
        state = "" if posterior.converged else " (not converged)"
        axes.set_title(f"{name}{state}: {held.sum()} of {len(held)} hold the truth")
        axes.set(xlabel="error in x (m)", ylabel="error in y (m)")
        axes.set_aspect("equal", adjustable="datalim")
    same_limits(panels[0])
    for colour, label in ((BLUE, "holds it"), (RED, "misses it")):
        panels[0, 0].fill([], [], color=colour, alpha=0.4, label=label)
    add_legend(figure, panels[0, 0])
    return figure


def _coverage_figure(posteriors: dict[str, Posterior], levels: dict[str, Floats]) -> Figure:
    figure, panels = new_figure(panel=(6.4, 4.2))
    axes, nominal = panels[0, 0], np.linspace(0, 0.99, 100)
    axes.plot([0, 1], [0, 1], "--", color=GREY, lw=1)
    for name, posterior in posteriors.items():
        label = name + " (not converged)" * (not posterior.converged)
        axes.plot(nominal, (levels[name] <= nominal[:, None]).mean(axis=1), label=label)
    axes.set(xlabel="credible level of the region", ylabel="share of true positions inside")
    add_legend(figure, axes)
    return figure
