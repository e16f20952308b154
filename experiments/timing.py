"""CPU times, which a busy machine disturbs less than it does wall times."""

import time

import jax
from threadpoolctl import threadpool_limits

from experiments import baseline


def cpu_time(function, *arguments, **settings):
    """The function's result, and the seconds of CPU time that it took on all threads."""
    start = time.process_time()
    result = jax.block_until_ready(function(*arguments, **settings))
    return result, time.process_time() - start


def scenario_time(book, scenarios):
    """The CPU time of one scenario of the baseline, on one thread and without its set-up."""
    with threadpool_limits(1):
        blocks = baseline.blocks(book, None, scenarios, 0)
        next(blocks)
        done, seconds = cpu_time(lambda: sum(len(losses) for losses, _ in blocks))
    return seconds / done
