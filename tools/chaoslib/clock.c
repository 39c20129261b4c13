// Preloaded into a process, this shifts its wall clock by the seconds in the file that CLOCK_OFFSET_FILE names.
// The file is mapped, so that a write to it steps the clock at once. Time namespaces cannot shift the wall clock.

#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

static int (*next_clock_gettime)(clockid_t, struct timespec *);
static const volatile int64_t *offset;

__attribute__((constructor)) static void set_up(void) {
    const char *path = getenv("CLOCK_OFFSET_FILE");
    int file = path ? open(path, O_RDONLY) : -1;
    offset = mmap(NULL, sizeof *offset, PROT_READ, MAP_SHARED, file, 0);
    next_clock_gettime = dlsym(RTLD_NEXT, "clock_gettime");
    if (offset == MAP_FAILED || !next_clock_gettime) abort();
    close(file);
}

int clock_gettime(clockid_t clock, struct timespec *time) {
    // Another library's constructor may come first.
    if (!next_clock_gettime) set_up();
    int result = next_clock_gettime(clock, time);
    if (result == 0 && (clock == CLOCK_REALTIME || clock == CLOCK_REALTIME_COARSE)) time->tv_sec += *offset;
    return result;
}
