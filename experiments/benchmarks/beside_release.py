"""The tables that compare today's code with the last release, to show any loss of speed."""

import itertools

from experiments.benchmarks.release import measure, packages


def identifications():
    from experiments.benchmarks.searches import STUDIES

    print("\nWhole identifications in monte_carlo")
    with packages() as folders:
        for name, (version, folder) in itertools.product(STUDIES, folders.items()):
            (share, first, each), _ = measure(folder, "searches.in_a_study", name)
            print(
                f"  {version:8}{name:40}{1e3 * each:6.1f} ms a run, first call {first:.0f} s, "
                f"{share:.1%} reach the true cost"
            )


def outputs():
    print("\nA modal model of order 34 on 1600 lines")
    with packages() as folders:
        for n, (version, folder) in itertools.product((6, 60, 600), folders.items()):
            (seconds, error), peak = measure(folder, "searches.many_outputs", n)
            print(f"  {version:8}{n:4} outputs{seconds:8.2f} s{peak:7.0f} MB   error {error:.2%}")


def real_size():
    print("\nidentify on the mirror, with a delay")
    with packages() as folders:
        for order, noise in [(28, "white"), (28, "auto"), (None, "white")]:
            for version, folder in folders.items():
                (seconds, found, score), peak = measure(
                    folder, "searches.on_the_mirror", order, noise
                )
                case = f"{version:8}order {order or 'chosen'}, noise={noise}"
                print(f"  {case:38}{seconds:7.2f} s{peak:6.0f} MB   order {found}, {score:.2f} %")
        for version, folder in folders.items():
            times, peak = measure(folder, "searches.refit_of_the_mirror")
            for name, (first, warm) in times.items():
                print(f"  {version:8}{name:28}{warm:7.2f} s, first call {first:.1f} s")
            print(f"  {version:8}all of them in {peak:.0f} MB")


def sweep():
    print("\nA cold sweep of 8 noise levels by 500 fits")
    with packages() as folders:
        for version, folder in folders.items():
            (theta, wall, _), _ = measure(folder, "sweeps.cold_sweep")
            print(f"  {version:8}{wall:7.1f} s   the estimates sum to {theta.sum():.6f}")


def first_calls():
    with packages() as folders:
        for leakage in (False, True):
            print(f"\nEager calls, order 3 on 30 lines, {'leaky' if leakage else 'whole periods'}")
            for version, folder in folders.items():
                times, _ = measure(folder, "first_calls.first_and_warm", leakage)
                cells = (f"{k} {a:.2f} s, then {1e3 * b:.1f} ms" for k, (a, b) in times.items())
                print(f"  {version:8}{'; '.join(cells)}")


def waits():
    with packages() as folders:
        print("\nPrinting a SISO loop with a delay")
        for version, folder in folders.items():
            (first, warm), _ = measure(folder, "first_calls.printed_loop")
            print(f"  {version:8}{first:7.2f} s, then {1e3 * warm:.0f} ms")
        print("\nmsjax identify on the mirror, whole process")
        for version, folder in folders.items():
            (seconds, order, score), _ = measure(folder, "searches.by_the_command")
            print(f"  {version:8}{seconds:7.1f} s   order {order}, {score:.3f} %")


def structures():
    from experiments.benchmarks.structures import PLANTS

    print("\nMonte Carlo fits on 30 lines: first call and warm")
    with packages() as folders:
        for name, (_, n_runs) in PLANTS.items():
            (ours, *now), (theirs, *old) = (
                measure(folder, "structures.study", name)[0] for folder in folders.values()
            )
            (_, first, warm), _ = measure(folders["now"], "structures.study", name, True)
            print(
                f"  {n_runs:6} of {name:28}{now[0]:5.1f} s{1e3 * now[1]:6.0f} ms; release"
                f"{old[0]:5.1f} s{1e3 * old[1]:6.0f} ms; {old[1] / now[1]:.2f}×; costs differ by "
                f"{abs(ours / theirs - 1).max():.0e}; with errors{first:5.1f} s{1e3 * warm:6.0f} ms"
            )


SECTIONS = {
    "identify": identifications,
    "outputs": outputs,
    "real-size": real_size,
    "sweep": sweep,
    "first-calls": first_calls,
    "waits": waits,
    "structures": structures,
}
