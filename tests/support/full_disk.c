/* Preloaded into a test's own PostgreSQL. While the file FULL_DISK_FLAG exists, no table or index can grow.
 *
 * The write-ahead log still can, as if on a volume of its own, since PostgreSQL shuts down when that is full.
 */
#define _GNU_SOURCE
#include <ctype.h>
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

static int no_room(int fd, off64_t end) {
    char link[32], path[4096] = "";
    struct stat file;
    int before = errno, full = 0;
    if (access(FULL_DISK_FLAG, F_OK) == 0 && fstat(fd, &file) == 0 && end > file.st_size) {
        snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
        ssize_t length = readlink(link, path, sizeof path - 1);
        /* Tables are named by number. Their maps (_fsm, _vm) are spared, since crash recovery may extend those. */
        full = length > 0 && strstr(path, "/base/") && isdigit(path[length - 1]);
    }
    errno = full ? ENOSPC : before;
    return full;
}

static size_t total(const struct iovec *parts, int count) {
    size_t size = 0;
    while (count-- > 0) size += parts[count].iov_len;
    return size;
}

#define GUARD(type, name, parameters, arguments, end, failure) \
    type name parameters {                                     \
        static type(*real) parameters;                         \
        if (!real) real = dlsym(RTLD_NEXT, #name);             \
        return no_room(fd, end) ? failure : real arguments;    \
    }

GUARD(ssize_t, pwrite, (int fd, const void *data, size_t size, off_t at), (fd, data, size, at), at + size, -1)
GUARD(ssize_t, pwrite64, (int fd, const void *data, size_t size, off64_t at), (fd, data, size, at), at + size, -1)
GUARD(ssize_t, pwritev, (int fd, const struct iovec *v, int n, off_t at), (fd, v, n, at), at + total(v, n), -1)
GUARD(ssize_t, pwritev64, (int fd, const struct iovec *v, int n, off64_t at), (fd, v, n, at), at + total(v, n), -1)
GUARD(int, posix_fallocate, (int fd, off_t at, off_t size), (fd, at, size), at + size, ENOSPC)
GUARD(int, posix_fallocate64, (int fd, off64_t at, off64_t size), (fd, at, size), at + size, ENOSPC)
