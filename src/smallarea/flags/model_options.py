"""Options that several model commands share, and the option objects that they stand for."""

from collections.abc import Hashable, Iterable
from typing import Any

import click

from smallarea.base.errors import InputError, listing
from smallarea.base.notes import silenced
from smallarea.base.types import Table
from smallarea.flags.declare import FILE, Options, area_of, choice, given, option, require_unused
from smallarea.inputs.formulas.guard import guard_formula
from smallarea.inputs.geography.graph import Graph, as_graph
from smallarea.inputs.geography.shapes import load_shapes
from smallarea.inputs.options import BYM2, PC, SAR, Bayes, Bootstrap, Normal, ScaledInvChi2
from smallarea.inputs.second_table import area_columns_among, lacking_parts, spelled
from smallarea.inputs.tables import is_from, load_table
from smallarea.results.result import Result

FORMULA = option("--formula", required=True, help='The response and the covariates, as in "y ~ x + log(z)".')
ON_MISSING = option(
    "--on-missing",
    type=choice("error", "drop"),
    default="error",
    help="What becomes of rows that lack a covariate (error).",
)
THRESHOLD = option(
    "--threshold",
    multiple=True,
    metavar="N|COLUMN",
    help="The poverty line (60% of the weighted median). Repeat it as NAME=N or NAME=COLUMN.",
)


def formula_of(options: Options) -> str:
    """The formula, if it calls only the documented transforms."""
    return guard_formula(options["formula"])


def mse_options(methods: tuple[str, ...], kinds: tuple[str, ...]) -> list[click.Option]:
    """`methods` are the MSEs besides auto, bootstrap and none; `kinds` the kinds of bootstrap."""
    return [
        option(
            "--mse",
            type=choice("auto", *methods, "bootstrap", "none"),
            default="auto",
            help="How to find the MSE.",
        ),
        option("--replicates", type=int, metavar="N", help="The replicates of the bootstrap (200)."),
        option("--bootstrap-kind", type=choice(*kinds), help="The kind of bootstrap (parametric)."),
        option("--bias-corrected", is_flag=True, help="Correct the bootstrap's bias."),
    ]


def mse_of(options: Options) -> str | Bootstrap | None:
    """An option of the bootstrap implies the bootstrap."""
    names = {"replicates": "replicates", "bootstrap_kind": "kind", "bias_corrected": "bias_corrected"}
    settings = {argument: options[name] for name, argument in names.items() if given(options, name)}
    if options["mse"] == "bootstrap" or (options["mse"] == "auto" and settings):
        return Bootstrap(**settings)
    require_unused(options, names, "mse='bootstrap'")
    return None if options["mse"] == "none" else options["mse"]


def effects_options(*kinds: str) -> list[click.Option]:
    """`kinds` are the spatial effects that the model has: sar, bym2."""
    return [
        option("--effects", type=choice("independent", *kinds), help="The area effects (independent)."),
        option(
            "--neighbors",
            type=FILE,
            metavar="FILE",
            help="Pairs of neighbours, or a GAL file; in place of --shapes.",
        ),
        option(
            "--contiguity",
            type=choice("queen", "rook"),
            help="Whether a shared corner makes neighbours (queen).",
        ),
        option("--link-islands", is_flag=True, help="Link each island in the shapes to its nearest area."),
        option(
            "--mixing-prior",
            metavar="U,ALPHA",
            help="BYM2's prior: P(spatial share < U) = ALPHA (0.5,0.667).",
        ),
    ]


def effects_of(options: Options, area: Any) -> SAR | BYM2 | None:
    """The spatial effects, if any. `area` is the column of the shapes unless shape_area names another."""
    kind = options["effects"]
    if kind is None and given(options, "neighbors"):
        kind = "bym2" if options.get("method") == "bayes" else "sar"
    if kind != "bym2":
        require_unused(options, ["mixing_prior"], "effects='bym2'")
    if kind in (None, "independent"):
        require_unused(options, ["neighbors", "contiguity", "link_islands"], "spatial effects=")
        return None
    graph = _graph(options, area)
    if kind == "sar":
        return SAR(graph)
    mixing = options["mixing_prior"]
    return BYM2(graph) if mixing is None else BYM2(graph, PC(*numbers_in(mixing, "mixing_prior", "U,ALPHA")))


def bayes_options(unit_level: bool) -> list[click.Option]:
    both = [
        option(
            "--prior",
            metavar="PRIOR",
            help="The prior of the effects: flat, or pc:U,ALPHA for P(sd > U) = ALPHA.",
        ),
        option("--coefficient-prior", metavar="MEAN,PRECISION", help="A normal prior on every coefficient."),
        option("--ratio", metavar="VALUE", help="Plug in the variance (ratio): mean, reml or a number."),
    ]
    error = option(
        "--error-prior", metavar="DF,SCALE", help="A scaled inverse chi-squared prior on the unit variance."
    )
    return [*both, error] if unit_level else both


def bayes_of(options: Options) -> Bayes | None:
    """The Bayesian method with its priors, or None when the method is another."""
    if options["method"] != "bayes":
        require_unused(options, ["prior", "coefficient_prior", "error_prior", "ratio"], "method='bayes'")
        return None
    prior, normal, error, ratio = map(options.get, ("prior", "coefficient_prior", "error_prior", "ratio"))
    if prior is not None and prior.lower() != "flat":
        if not prior.lower().startswith("pc:"):
            raise InputError(f"prior= must be flat or pc:U,ALPHA, such as pc:1,0.01, not {prior!r}.")
        prior = PC(*numbers_in(prior[3:], "prior", "U,ALPHA"))
    return Bayes(
        prior=prior,
        coefficients=normal and Normal(*numbers_in(normal, "coefficient_prior", "MEAN,PRECISION")),
        error=error and ScaledInvChi2(*numbers_in(error, "error_prior", "DF,SCALE")),
        ratio=number_or_text(ratio),
    )


def numbers_in(text: str, name: str, form: str) -> list[float]:
    """The numbers in text such as "1,0.01", as many as `form` ("U,ALPHA") has names."""
    values = [number_or_text(part) for part in text.split(",")]
    if len(values) != len(form.split(",")) or not all(isinstance(value, float) for value in values):
        raise InputError(f"{name}= takes numbers in the form {form}, with decimal points, not {text!r}.")
    return values


def names_in(texts: Iterable[str]) -> list[str]:
    """The values of an option that may be repeated, and may hold several with commas between them."""
    return [part.strip() for text in texts for part in text.split(",") if part.strip()]


def number_or_text(text: str | None) -> Any:
    """For an option that is a number or a name."""
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def lines_in(texts: Iterable[str]) -> Any:
    """The poverty line of `THRESHOLD`, or several by name."""
    pairs = [(name.strip(), line.strip()) for name, _, line in (text.rpartition("=") for text in texts)]
    if len(pairs) < 2 and not any(name for name, _ in pairs):
        return number_or_text(pairs[0][1]) if pairs else None
    lines = {name or line: number_or_text(line) for name, line in pairs}
    if len(lines) < len(pairs):
        raise InputError("threshold= has two lines of one name. Give each its own.")
    return lines


def pairs_in(texts: tuple[str, ...], name: str, form: str) -> dict[str, str]:
    """The values of a repeated option in the `form` NAME=VALUE."""
    pairs = [text.partition("=") for text in texts]
    if not all(key and value for key, _, value in pairs):
        raise InputError(f"Write each {name}= as {form}.")
    return {key.strip(): value.strip() for key, _, value in pairs}


def _first_table(data: Table, area: Hashable) -> Table:
    """The table whose areas the shapes are to match."""
    if isinstance(data, Result):
        return data.estimates.index.to_frame(index=False)
    with silenced():
        return load_table(data.data if is_from(data, "smallarea", "Survey") else data, "data", labels=[area])


def _graph(options: Options, area: Any) -> Graph:
    if given(options, "neighbors"):
        require_unused(options, ["contiguity", "link_islands"], "a graph made from shapes=")
        return as_graph(options["neighbors"])
    if options["shapes"] is None:
        raise InputError("Spatial effects need the neighbours of each area. Give shapes= or neighbors=.")
    shapes = load_shapes(options["shapes"])
    if options["shape_area"] is None and lacking_parts(area, shapes.columns):
        columns = [name for name in shapes.columns if name != shapes.active_geometry_name]
        found = {name: spelled(shapes[name]) for name in columns}
        first = _first_table(options["data"], area)
        shapes = shapes.rename(columns=area_columns_among(found, area, columns, first, "the shapes"))
        if lacking_parts(area, shapes.columns):
            raise InputError(
                f"The shapes have no column {area!r}. Name theirs with shape_area=: they have "
                f"{listing(columns, most=20)}."
            )
    return Graph.from_shapes(
        shapes,
        area=area_of(options["shape_area"]) or area,
        contiguity=options["contiguity"] or "queen",
        link_islands=options["link_islands"],
    )
