"""`demo`: a real survey and a simulated one, streamed through the engine into a report."""

import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stream_adjust.cli import tables
from stream_adjust.cli.options import Format, FormatOption, StateOption
from stream_adjust.cli.output import Output

if TYPE_CHECKING:
    from stream_adjust.model.config import Config
    from stream_adjust.model.epoch import Epoch
    from stream_adjust.model.result import Result

_REPORT = "stream-adjust-demo.html"


def demo(
    output: Annotated[
        Path | None, typer.Option(metavar="FILE", help=f"The report; {_REPORT} if not given.")
    ] = None,
    state: StateOption = None,
    form: FormatOption = Format.table,
) -> None:
    """Stream a real survey and a simulated site, show the results, and write a report."""
    from stream_adjust import examples
    from stream_adjust.examples.fault import restless_fault_site
    from stream_adjust.formats import read_epochs
    from stream_adjust.model.config import Config
    from stream_adjust.precompile import compile_in_background
    from stream_adjust.report import write_report

    compile_in_background()
    printer = Output(form, brief=True)
    with tempfile.TemporaryDirectory() as scratch:
        folder = state or Path(scratch)
        config = Config.load(examples.JIANG_GONG / "network.toml")
        if form is Format.table:
            print(f"A real survey: {examples.JIANG_GONG_CREDIT}.\n")
        for result in _stream(folder, config, read_epochs(examples.JIANG_GONG / "obs.csv")):
            printer.result(result)
        printer.finish()
        simulated = _stream(folder, *restless_fault_site())
        if form is Format.table:
            _tell(simulated)
        else:
            for result in simulated:
                printer.result(result)
        report = output or Path(_REPORT)
        try:
            write_report(folder, report)
        except OSError:
            if output is not None:
                raise
            write_report(folder, report := Path(tempfile.mkdtemp()) / _REPORT)
    (print if form is Format.table else printer.say)(f"The report is in {report}")


def _stream(folder: Path, config: "Config", epochs: "list[Epoch]") -> "list[Result]":
    from stream_adjust.network import Network

    with Network(config, state=folder) as network:
        results = [result for epoch in epochs if (result := network.update(epoch))]
        return results or [last for last in [network.result] if last]


def _tell(results: "list[Result]") -> None:
    """Print the epochs that have alerts, and count the quiet ones between them."""
    from stream_adjust.examples import fault

    print(
        "A SIMULATED site: 16 benchmarks across a fault, levelled monthly. They stand in restless\n"
        "soil, so each wobbles, wanders and follows the seasons by about a millimetre. Epoch "
        f"{fault.BLUNDER_EPOCH + 1}\nhas a {fault.BLUNDER_MM:g} mm reading error, and after "
        f"{fault.RESTLESS_ONSET_YR:g} years the east side starts to rise.\n"
    )
    quiet = 0
    for result in results:
        if not result.alerts and result is not results[-1]:
            quiet += 1
            continue
        if quiet:
            print(f"… {quiet} quiet epoch{'s' * (quiet > 1)}")
        tables.print_summary(result)
        quiet = 0
    print()
