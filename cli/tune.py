"""`opmd tune`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, BadParameter, Option

from .options import (
    CalibrationFile,
    ConfigFile,
    DaemonAddress,
    Key,
    Overwrite,
    Sets,
    Stages,
    with_read_flags,
)


@with_read_flags
def tune(
    recording: Annotated[
        Path | None, Argument(help="Raw evoked data. Without it, the daemon's recent trials.")
    ] = None,
    empty: Annotated[Path | None, Option(help="An empty-room recording.")] = None,
    calibration: CalibrationFile = None,
    output: Annotated[
        Path, Option("-o", "--output", help="The configuration; the plot goes beside it as .png.")
    ] = Path("tuned.toml"),
    method: Annotated[
        str | None,
        Option(metavar="A,B", help="Of ssp, s3p and fsssc. [default: the chain's, or all]"),
    ] = None,
    window: Annotated[
        str | None, Option(metavar="FROM,TO", help="The response, in seconds. [default: 0.05,0.2]")
    ] = None,
    band: Annotated[
        str | None, Option(metavar="LOW,HIGH", help="The response, in Hz. [default: 5,20]")
    ] = None,
    baseline: Annotated[
        str | None, Option(metavar="FROM,TO", help="No response, in seconds. [default: -0.15,0]")
    ] = None,
    weight: Annotated[
        float | None, Option(help="From 0, noise only, to 1, signal only. [default: 0.5]")
    ] = None,
    standard_errors: Annotated[
        float | None,
        Option(help="A response within this many is chance; 0 as in the paper. [default: 3.5]"),
    ] = None,
    max_rank: Annotated[
        int | None, Option(min=1, help="The highest rank tried. [default: ssp 20, s3p 10]")
    ] = None,
    trigger: Annotated[str | None, Option(help="The line. [default: the busiest]")] = None,
    code: Annotated[list[int] | None, Option(help="Only trials with this code.")] = None,
    seconds: Annotated[float, Option(help="The most data that is used.")] = 400.0,
    config: ConfigFile = None,
    stages: Stages = None,
    sets: Sets = None,
    address: DaemonAddress = None,
    key: Key = None,
    overwrite: Overwrite = False,
    **read_flags: Any,
) -> None:
    """Choose the rank of ssp and s3p, and fsssc.gamma, from an evoked response."""
    from ..formats.store.output import refuse_existing, staged
    from ..offline.tune import files, search
    from ..pipeline.config.parsing import read_options
    from ..pipeline.config.schema import chain_spec_for, load_config
    from .progress import progress_bar

    if output.suffix != ".toml":
        raise BadParameter("It must end in .toml.", param_hint="--output")
    if not seconds > 0:
        raise BadParameter("It must be above 0.", param_hint="--seconds")
    plot = output.with_suffix(".png")
    refuse_existing(plot, overwrite)
    settings = load_config(config, stages, sets, {"calibration": calibration})
    scoring = files.settings_from(
        window_s=window,
        band_hz=band,
        baseline_s=baseline,
        weight=weight,
        standard_errors=standard_errors,
    )
    options = read_options(sets, **read_flags)
    methods = search.methods_of(method, settings.stages)
    with staged(output, overwrite) as draft, progress_bar("Tuning") as progress:
        if recording:
            layout, rate, raw = files.read_evoked(recording, settings, options, seconds)
            in_force = None
        else:
            from ..clients.recent import recent_raw

            layout, rate, raw, in_force = recent_raw(address or settings.address, key, seconds)
        spec = chain_spec_for(settings, layout, rate)
        trials = search.find_trials(spec, raw, scoring, trigger, code or ())
        fitted = files.calibration_for(empty, settings, options, methods, max_rank, in_force)
        results = search.tune(spec, fitted, trials, scoring, methods, max_rank, progress)
        files.write_choice(draft, settings, results)
        files.plot_curves(draft.with_suffix(".png"), results)
    for result in results:
        print(*result.lines(), sep="\n", end="\n\n")
    print(f"Wrote {output} and {plot}.")
