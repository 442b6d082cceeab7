// Serves the image files of a directory with the timing of hard disks: one head for each file.
// Each gets a loop device and a real file system (see spindles.py).
//
//   spindles IMAGES MOUNTPOINT SLOWDOWN BUS_BYTES_PER_S
//
// A disk streams 200 MB/s, takes 10 ms to move elsewhere and 8 ms to flush. A short skip forward
// costs the time to pass over it. SLOWDOWN stretches all of this, so that two cores keep up.
//
// Unless BUS_BYTES_PER_S is 0, the bytes of all disks take turns on one bus, in whichever direction.
#define FUSE_USE_VERSION 31
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <fuse.h>
#include <pthread.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

static const double BYTES_PER_S = 200e6, MOVE_S = 0.010, FLUSH_S = 0.008, BUFFERED_S = 0.002;
static double slowdown, bus_bytes_per_s, bus_busy_until;
static pthread_mutex_t bus_lock = PTHREAD_MUTEX_INITIALIZER;
static int images;

struct disk { int fd; off_t head; double busy_until; pthread_mutex_t lock; };

static struct disk *disk_of(struct fuse_file_info *file) { return (struct disk *)file->fh; }

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

// Queues `len` bytes on the bus, and returns when they will have crossed it. They cross while the
// disk works, since a drive has a cache.
static double cross_bus(size_t len) {
    if (!bus_bytes_per_s || !len) return 0;
    pthread_mutex_lock(&bus_lock);
    double ready = now();
    if (bus_busy_until < ready) bus_busy_until = ready;
    double end = bus_busy_until += len / bus_bytes_per_s * slowdown;
    pthread_mutex_unlock(&bus_lock);
    return end;
}

// Queues a transfer, or a flush if `len` is 0, and waits until it would have ended.
static void occupy(struct disk *disk, off_t offset, size_t len) {
    pthread_mutex_lock(&disk->lock);
    double cost = FLUSH_S, ready = now();
    if (len) {
        double skip = (offset - disk->head) / BYTES_PER_S;
        int streaming = skip >= 0 && skip < MOVE_S;
        cost = (streaming ? skip : MOVE_S) + len / BYTES_PER_S;
        if (streaming) ready -= BUFFERED_S * slowdown; // The drive's cache bridges short pauses.
        disk->head = offset + len;
    }
    if (disk->busy_until < ready) disk->busy_until = ready;
    double end = disk->busy_until += cost * slowdown;
    pthread_mutex_unlock(&disk->lock);
    double crossed = cross_bus(len);
    if (end < crossed) end = crossed;
    struct timespec until = {end, (end - (time_t)end) * 1e9};
    while (clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &until, NULL) == EINTR) {}
}

static int on_getattr(const char *path, struct stat *stat, struct fuse_file_info *file) {
    return fstatat(images, path + 1, stat, AT_EMPTY_PATH) ? -errno : 0;
}

static int on_open(const char *path, struct fuse_file_info *file) {
    int fd = openat(images, path + 1, O_RDWR);
    if (fd < 0) return -errno;
    struct disk *disk = malloc(sizeof *disk);
    *disk = (struct disk){fd, 0, 0, PTHREAD_MUTEX_INITIALIZER};
    file->fh = (uint64_t)disk;
    file->direct_io = 1;
    return 0;
}

static int on_release(const char *path, struct fuse_file_info *file) {
    close(disk_of(file)->fd);
    free(disk_of(file));
    return 0;
}

static int on_read(const char *path, char *bytes, size_t len, off_t at, struct fuse_file_info *file) {
    occupy(disk_of(file), at, len);
    ssize_t done = pread(disk_of(file)->fd, bytes, len, at);
    return done < 0 ? -errno : done;
}

static int on_write(const char *path, const char *bytes, size_t len, off_t at, struct fuse_file_info *file) {
    occupy(disk_of(file), at, len);
    ssize_t done = pwrite(disk_of(file)->fd, bytes, len, at);
    return done < 0 ? -errno : done;
}

static int on_fsync(const char *path, int data_only, struct fuse_file_info *file) {
    occupy(disk_of(file), 0, 0);
    return 0;
}

int main(int argc, char **argv) {
    if (argc != 5 || (images = open(argv[1], O_DIRECTORY)) < 0) return 2;
    slowdown = atof(argv[3]);
    bus_bytes_per_s = atof(argv[4]);
    struct fuse_operations operations = {.getattr = on_getattr, .open = on_open, .release = on_release,
                                         .read = on_read, .write = on_write, .fsync = on_fsync};
    char *args[] = {argv[0], argv[2], "-o", "max_threads=64,max_idle_threads=64"};
    return fuse_main(4, args, &operations, NULL);
}
