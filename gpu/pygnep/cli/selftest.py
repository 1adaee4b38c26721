"""``pygnep selftest``."""

import platform

import click

from pygnep.cli.options import device_option, threads_option
from pygnep.errors import DeviceError


@click.command("selftest")
@device_option
@threads_option
def command(device: str, threads: int | None) -> None:
    """Check a device against the CPU, and measure the speed of both.

    The report names no user, host or path, so it can be sent as it is.
    """
    from importlib.metadata import version

    from threadpoolctl import threadpool_limits

    from pygnep.training import selftest

    system = f"{platform.system()} {platform.machine()}"
    click.echo(f"aiida-gnep {version('aiida-gnep')}, Python {platform.python_version()}, {system}")
    test = selftest.SelfTest(device, threads, selftest.WORKLOAD)
    environment = test.engine.environment
    click.echo(f"Device: {environment['device']}, since {environment['reason']}.")
    if "gpu" in environment:
        memory = f"{environment['gpu_memory_bytes'] / 2**30:.0f} GiB"
        click.echo(f"{environment['gpu']}, compute capability {environment['compute_capability']}, {memory}")
        click.echo(", ".join(f"{name} {number}" for name, number in environment["versions"].items()))

    with threadpool_limits(1):  # as in training
        click.echo(f"\n{'Against the CPU':<38}{'difference':>12}{'limit':>12}")
        failed = []
        for check in test.checks():
            verdict = "ok" if check.passed else "FAILED"
            click.echo(f"{check.name:<38}{check.difference:>12.1e}{check.limit:>12.0e}  {verdict}")
            if not check.passed:
                failed.append(check.name)
        if failed:
            raise DeviceError(
                f"This device is wrong in: {'; '.join(failed)}. Do not use it, and please send us this report."
            )

        names = [engine.environment["device"] for engine in test.timed_engines]
        names[-1] += f" x {test.timed_engines[-1].environment['threads']}"
        click.echo(f"\n{'Atoms a second':<38}" + "".join(f"{name:>12}" for name in names))
        for name, speeds in test.speeds():
            click.echo(f"{name:<38}" + "".join(f"{speed:>12,.0f}" for speed in speeds))
    request = " We have no card of our own, so please send us this report." if "gpu" in environment else ""
    click.echo(f"\nThe device '{environment['device']}' passed.{request}")
