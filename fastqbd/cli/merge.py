"""``fastqbd merge``."""

import sys
from argparse import Namespace

from fastqbd.batch.sweep import merge
from fastqbd.batch.table import SweepTable
from fastqbd.cli.pictures import check_picture, save_picture


def run(arguments: Namespace) -> int:
    """Join the shards. The status is 1 if any point failed."""
    check_picture(arguments.plot)
    return conclude(merge(arguments.shards, arguments.out), arguments)


def conclude(table: SweepTable, arguments: Namespace) -> int:
    """Say how a sweep went, draw it if asked to, and give the exit status."""
    print(f"{arguments.out}: {len(table):,} points, {table.failures:,} failed")
    if table.failures:
        reason = next(row["reason"] for row in table if row["reason"] or row["status"] != "ok")
        print(f"fastqbd: the first failure: {reason}", file=sys.stderr)
    if warned := sum(bool(row["warning"]) for row in table):
        print(f"fastqbd: warning: {warned:,} points have a warning in the table", file=sys.stderr)
    if arguments.plot and table.failures < len(table):
        save_picture([("", table)], arguments.plot)
    return int(table.failures > 0)
