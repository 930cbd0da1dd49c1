"""``bayeskdp demo``."""

from pathlib import Path

from bayeskdp.cli.flags import OutputFolder, Seed
from bayeskdp.cli.terminal import progress_bars, say
from bayeskdp.io.cache import use_compilation_cache

_ROWS = (("Kdp", "kdp", "degrees/km"), ("PhiDP", "phidp", "degrees"), ("Attenuation", "pia", "dB"))


def demo(output: OutputFolder = Path("demo"), seed: Seed = 0) -> None:
    """Run the whole chain on a simulated storm. Needs no download."""
    from bayeskdp.cli.demo_run import LEVEL, run_demo

    use_compilation_cache()
    say("Simulating an X-band storm, then fitting and estimating. The first run also compiles the models.")
    with progress_bars() as progress:
        scores, files = run_demo(output, seed=seed, progress=progress)
    say("")
    say(f"{'Against the simulated truth':30}{'RMSE':20}coverage of the {LEVEL:.0%} interval")
    for label, key, unit in _ROWS:
        error = f"{scores[f'{key}_rmse']:.2f} {unit}"
        say(f"  {label:28}{error:20}{scores[f'{key}_coverage']:.0%}")
    say("")
    for path, content in files.items():
        say(f"Wrote {path}: {content}")
