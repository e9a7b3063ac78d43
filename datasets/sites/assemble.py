"""From the tables of a site, wherever they came from, to the site."""

import re
from dataclasses import replace

import numpy as np

from cooploc.datasets.sites.links import kinds_in, read_links
from cooploc.datasets.sites.places import read_nodes, read_truth
from cooploc.datasets.sites.plausibility import check_geometry
from cooploc.datasets.sites.site import Site
from cooploc.datasets.tables import limits
from cooploc.datasets.tables.columns import Column, Table
from cooploc.datasets.tables.headers import normalise_label
from cooploc.datasets.tables.text import quoted
from cooploc.models.area import SELF_SURVEY
from cooploc.models.arrays import AXES, Ints
from cooploc.models.build import build_field
from cooploc.models.errors import InputError
from cooploc.models.model import Model
from cooploc.models.network import Network
from cooploc.models.readings.kind import Kind

_MAX_LOOKALIKE_WARNINGS = 3


def assemble_site(
    name: str, nodes: Table | None, links: Table, truth: Table | None, model: Model, warnings: list[str]
) -> Site:
    """Listed nodes keep their order. Those that only links name follow, in natural order."""
    kinds = kinds_in(links)
    if nodes is None:
        return _self_survey(assemble_site(name, _no_nodes(model, kinds), links, truth, model, warnings))
    directed = any(kind.from_heading for kind in kinds)
    listed = read_nodes(nodes, model.area, warnings, directed)
    names, pairs = _resolve_ids(listed.names, nodes.name, links, warnings)
    log = read_links(links, pairs, listed.known.shape[1], model, warnings)
    extra = len(names) - len(listed.names)
    known = np.pad(listed.known, ((0, extra), (0, 0)), constant_values=np.nan)
    covariances = np.pad(listed.covariances, ((0, extra), (0, 0), (0, 0)))
    sigma = np.sqrt(covariances.max(axis=(1, 2)))
    headings = np.pad(listed.headings, (0, extra), constant_values=np.nan) if directed else None
    if directed and "heading" not in nodes.columns:
        warnings.append(
            f"{nodes.name}: it has no heading column, so every heading is unknown; "
            "give a heading of 0 where angles are counted from +x"
        )
    network = Network(tuple(names), known, log.readings, sigma if sigma.any() else None, headings)
    if not np.allclose(network.covariances, covariances, rtol=1e-12, atol=0):
        network = replace(network, anchor_covariance=covariances)
    frame, notes = listed.frame, []
    if frame is not None:
        model = replace(model, area=frame.area(model.area))
        notes.append(
            f"x and y are metres east and north of latitude {frame.latitude}, longitude {frame.longitude}."
        )
    for kind in model.noises:
        if kind not in log.readings:
            warnings.append(f"{links.name}: it has no {kind} readings, so the model's [{kind}] plays no part")
    warnings += check_geometry(network, model, nodes.name, links.name, in_degrees=frame is not None)
    moving = model.motion is not None
    surveyed = None if truth is None else read_truth(truth, network, frame, moving, log.dated, warnings)
    return Site(
        name, network, model, surveyed, tuple(dict.fromkeys(warnings)), tuple(notes), frame, log.dated
    )


def _no_nodes(model: Model, kinds: list[Kind]) -> Table:
    """An empty table of nodes. The site is flat unless its readings, its area or its frame say otherwise."""
    solid = "z" in model.area or len(model.frame) > 3 or any(kind.axes > 2 for kind in kinds)
    columns = {role: Column(role, np.empty(0, dtype=object)) for role in ("node", *AXES[: 2 + solid])}
    return Table("nodes.csv", columns, np.empty(0, dtype=np.int64))


def _self_survey(site: Site) -> Site:
    """A site that lists no nodes must be one whose shape can be solved."""
    # With an area the field exists either way.
    boxed = replace(site.model, area=dict.fromkeys(AXES, (0.0, 1.0)))
    if site.model.motion is None and build_field(site.network, boxed, survey=True).freedom:
        return site
    raise InputError(f"{site.name}: the site needs nodes.csv, with its anchors' coordinates. {SELF_SURVEY}")


def _resolve_ids(listed: list[str], source: str, links: Table, warnings: list[str]) -> tuple[list[str], Ints]:
    ends = [links.ids(role) for role in "ab"]
    if "ref" in links.columns and any(len(kind.bias_signs) > 2 for kind in kinds_in(links)):
        ends.append(links.ids("ref", optional=True))
    linked = {name for _, names in ends for name in names if name}
    unlisted = sorted(linked.difference(listed), key=_natural_order)
    if len(listed) + len(unlisted) > limits.MAX_NODES:
        raise InputError(f"{links.name}: the site exceeds the limit of {limits.MAX_NODES:,} nodes")

    def where(name: str) -> str:
        rows = [codes == names.index(name) for codes, names in ends if name in names]
        return f"{links.at(np.any(rows, axis=0))}: node {quoted(name)}"

    # A slip in an id would quietly turn an anchor into an unknown node.
    seen = {_id_key(name): name for name in listed}
    unlinked = set(listed) - linked
    same: dict[str, str] = {}
    doubts = []
    for name in unlisted:
        twin = seen.setdefault(_id_key(name), name)
        if twin in unlinked and twin.casefold() == name.casefold():
            same[name] = twin
            doubts.append((name, f"was taken to be {quoted(twin)} of {source}"))
        elif twin in unlinked:
            raise InputError(
                f"{where(name)} looks like {quoted(twin)} of {source}, which has no links. Ids are text: "
                f"spell them alike, or list both in {source} if they differ"
            )
        elif twin != name:
            doubts.append((name, f"looks like {quoted(twin)}, but was taken to be another node"))
    warnings += [f"{where(name)} {doubt}" for name, doubt in doubts[:_MAX_LOOKALIKE_WARNINGS]]
    if len(doubts) > _MAX_LOOKALIKE_WARNINGS:
        warnings.append(f"{links.name}: {len(doubts) - _MAX_LOOKALIKE_WARNINGS} more id(s) look like another")
    every = listed + [name for name in unlisted if name not in same]
    place = {name: index for index, name in enumerate(every)} | {"": -1}
    columns = [
        np.array([place[same.get(name, name)] for name in names], dtype=np.int64)[codes]
        for codes, names in ends
    ]
    return every, np.column_stack(columns)


def _natural_order(name: str) -> tuple[list[str | int], str]:
    parts = re.split(r"([0-9]+)", name)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


def _id_key(name: str) -> str:
    """What is left of an id after retyping, or after a spreadsheet took it for a number."""
    if re.fullmatch(r"-?[0-9]{1,15}(\.0*)?([eE]\+?[0-9]{1,2})?", name):
        return repr(float(name))
    # Punctuation between digits matters: 1-11 is not 11-1.
    return normalise_label(re.sub(r"(?<=\d)[\W_]+(?=\d)", "x", name)) or name
