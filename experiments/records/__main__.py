"""False alarms of `measure_frf` on sound records, and its detections on faulty ones.

python -m experiments.records [sound|faulty] [--records 2000] [--first 0] [--show OUTCOME ...]
"""

import argparse
from collections import Counter

import jax

from experiments.records import verdicts

KINDS = {
    "sound": (verdicts.of_sound, ("untouched", "altered", "false period", "period missed")),
    "faulty": (verdicts.of_faulty, ("right, named", "right", "off, named", "off")),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kind", nargs="?", choices=KINDS)
    parser.add_argument("--records", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--show", nargs="*", default=(), help="list the records with this outcome")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for kind in [args.kind] if args.kind else KINDS:
        (judge, outcomes), counts = KINDS[kind], Counter()
        for seed in range(args.first, args.first + args.records):
            try:
                group, outcome, detail = judge(seed)
            except Exception as error:
                group, outcome, detail = "unknown", "crashed", repr(error)
            counts.update([(group, outcome), ("all", outcome)])
            if outcome in (*args.show, "crashed"):
                print(f"{seed} {group}: {outcome}: {detail[:200]}")
        columns = (*outcomes, "refused", "crashed")
        print(f"{kind:30}" + "".join(f"{x:>15}" for x in columns))
        for group in sorted({x for x, _ in counts}, key=lambda x: (x == "all", x)):
            print(f"{group:30}" + "".join(f"{counts[group, x]:15}" for x in columns))


if __name__ == "__main__":
    main()
