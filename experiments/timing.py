"""CPU times, which a busy machine disturbs less than it does wall times."""

import time

import jax


def cpu_time(function, *arguments, **settings):
    """The function's result, and the seconds of CPU time that it took on all threads."""
    start = time.process_time()
    result = jax.block_until_ready(function(*arguments, **settings))
    return result, time.process_time() - start
