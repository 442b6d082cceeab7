// Preloaded, it makes a program's monotonic clock run SLOWDOWN times slower, as the model disks do.
//
// A wait for a length of time then ends early, and its caller waits again for the rest. A wait
// until a point in time must be translated, and Rust makes those through `syscall`.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <linux/futex.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>

static int (*true_clock)(clockid_t, struct timespec *);
static long (*true_syscall)(long, ...);
static double slowdown;

__attribute__((constructor)) static void start(void) {
    true_clock = dlsym(RTLD_NEXT, "clock_gettime");
    true_syscall = dlsym(RTLD_NEXT, "syscall");
    slowdown = atof(getenv("SLOWDOWN"));
}

static struct timespec scaled(struct timespec time, double factor) {
    double seconds = (time.tv_sec + time.tv_nsec / 1e9) * factor;
    return (struct timespec){seconds, (seconds - (time_t)seconds) * 1e9};
}

int clock_gettime(clockid_t clock, struct timespec *time) {
    int result = true_clock(clock, time);
    if (result == 0 && clock == CLOCK_MONOTONIC) *time = scaled(*time, 1 / slowdown);
    return result;
}

long syscall(long number, long a, long b, long c, long d, long e, long f) {
    struct timespec until;
    if (number == SYS_futex && (b & ~FUTEX_PRIVATE_FLAG) == FUTEX_WAIT_BITSET && d) {
        until = scaled(*(struct timespec *)d, slowdown);
        d = (long)&until;
    }
    return true_syscall(number, a, b, c, d, e, f);
}
