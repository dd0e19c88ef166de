"""The default against N, outside `jit`: on a matrix, on a prepared one, and in float32. Then its peak memory."""

import time

from common import best_time, draw, error_db, header, peak_bytes, reset_peak, row, time_and_error, timed

import jaxsbl


def measure(n):
    a, y, x, noise_var = draw(n)
    for data in ((a, y), (jaxsbl.prepare(a), y), (a.astype("f"), y.astype("f"))):
        seconds, mean = best_time(lambda data=data: jaxsbl.sbl(*data, noise_var).mean, 7)
        yield time_and_error(seconds, error_db(mean, x))


def copies_of_a(n):
    a, y, _, noise_var = draw(n)
    y.block_until_ready()
    time.sleep(1)  # JAX frees the generator's buffers in the background
    before = reset_peak()
    timed(lambda: jaxsbl.sbl(a, y, noise_var))
    return 1 + (peak_bytes() - before) / a.nbytes


if __name__ == "__main__":
    print(f"Peak memory at N = 8000, A itself included: {copies_of_a(8000):.1f} copies of A")
    header("N", "A matrix", "Prepared", "Float32")
    for n in (250, 1000, 4000, 8000):
        row(n, *measure(n))
