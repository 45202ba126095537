"""What the user should know about a physical fit, in sentences."""

from collections.abc import Iterator, Sequence

from labkit._arguments import argument, command
from labkit._words import listed
from labkit.ident.physical._findings import Findings
from labkit.ident.physical._problem import MAINS_FREQUENCIES, Problem
from labkit.ident.physical._sheet import contradicts_sheet
from labkit.ident.physical._solve import Solution
from labkit.ident.physical._uncertainty import misfit

_SUSPECTS = {
    "phase": "the voltages and currents are {:.2g} rad out of phase",
    "Q_offset": "Q reads {:+.2g} pu at zero",
}
_NOTABLE_LAG = 0.005  # s
_NOTABLE_DRIFT = 0.01


def notes(
    model: Solution,
    tolerant: Solution,
    findings: Findings,
    problem: Problem,
    rivals: Sequence[str],
    *,
    known_base: bool,
) -> Iterator[str]:
    """`tolerant` is the model's structure, fitted with the errors of the stator's sensors too."""
    if findings.verdict == "does not fit":
        yield (
            f"{findings.reason} Check the signs and per-unit bases of the signals. For prediction alone, "
            "the fuzzy method needs no structure."
        )
        yield from problem.notes
        return
    if findings.verdict == "approximate":
        yield findings.reason
    yield from problem.notes
    if sentence := findings.undetermined():
        yield sentence + _remedy(findings, problem)
    if rivals:
        yield f"The intervals also cover the values of what fits about as well: {'; '.join(rivals)}."
    unfitted = [
        p.symbol
        for name, p in model.space.structure.parameters().items()
        if not p.search and p.unit and name not in model.space.fixed
    ]
    if unfitted:
        yield f"No data can give {listed(unfitted)} in this structure, so they are not fitted."
    if findings.frequency_assumed and problem.on_load:
        assumed, other = MAINS_FREQUENCIES
        yield (
            f"The mains frequency was not given, and these signals cannot reveal it: {assumed:g} Hz was "
            f"assumed. At {other:g} Hz, H and Kd are {other / assumed:g} times as large, and nothing else "
            f"changes. Give it with {argument('frequency')}."
        )
    far = [f"{e.symbol} ({e.sheet:g} on the sheet)" for e in findings.parameters if contradicts_sheet(e)]
    if far:
        yield f"The runs contradict the data sheet in {listed(far)}. Check that its values are unsaturated."
    yield _field(model, problem, known_base=known_base)
    yield from _sensors(model, tolerant)


def _field(model: Solution, problem: Problem, *, known_base: bool) -> str:
    gains = {"Efd": "field_gain", "Ifd": "current_gain"}
    bases = [
        f"{name} = {1 / (model.values[gains[name]] * scale):.3g}" for name, scale in problem.scales.items()
    ]
    text = f"1 pu on the air-gap line is a recorded {listed(bases)}."
    if known_base:
        text += (
            f" The fit assumes that {list(problem.scales)[-1]} was recorded on that base, to within 5%, as "
            "the runs do not contradict it. If it was not, xd and T'do change with it: add a no-load run."
        )
    drift = model.field_range[1] - model.field_range[0]
    if drift > _NOTABLE_DRIFT:
        text += (
            f" The field winding's resistance varies by {drift:.0%} over the runs. T'do is that of its mean "
            "temperature, its interval covers the others, and a simulation takes the resistance from its "
            "initial window."
        )
    return text


def _sensors(model: Solution, tolerant: Solution) -> Iterator[str]:
    values = model.values
    if abs(values["loss"]) > 0.02 or abs(values["shaft_gain"] - 1) > 0.02:
        yield (
            f"The machine gets {values['shaft_gain']:.3f} Pm {'-' if values['loss'] >= 0 else '+'} "
            f"{abs(values['loss']):.3f}, and the model includes that. Friction, iron loss or the torque "
            "sensor's zero or scale can be the cause."
        )
    lags = {name: values[f"{name}_lag"] for name in ("Pm", "Efd", "Ifd", "speed")}
    late = [
        f"{n} is {abs(lag) * 1e3:.0f} ms {'late' if lag > 0 else 'early'}"
        for n, lag in lags.items()
        if abs(lag) > _NOTABLE_LAG
    ]
    if late:
        yield f"Against the stator's signals, {listed(late)}. The fit allows for such filters in sensors."
    suspects = [
        text.format(tolerant.values[name])
        for name, text in _SUSPECTS.items()
        if abs(tolerant.values[name]) > 3 * tolerant.space.searches[name].spread
    ]
    if suspects and not misfit(tolerant).detected:  # otherwise they may only stand in for something else
        yield (
            f"It seems that {listed(suspects)}. The intervals allow for that, but the model's simulations "
            "do not. Check the sensors."
        )


def _remedy(findings: Findings, problem: Problem) -> str:
    """The run that would help, for the parameters that matter most."""
    swing = ("xq",) if findings.frequency_assumed else ("xq", "H")
    needs = {
        "more or larger steps in Efd": ("xd", "xd1", "Tdo1"),
        "quick steps in Pm over a wide range of load": swing,
        "a no-load run over a wide range of Vt": ("S10",) * (not any(s.open.all() for s in problem.segments)),
    }
    open_ = {e.name for e in findings.parameters if not e.determined and e.decided_by != "fixed"}
    runs = [run for run, names in needs.items() if open_ & set(names)]
    design = f" Give this model to {command('plan')} to design the next test."
    return f" What would help: {'; '.join(runs)}.{design}" if runs else design
