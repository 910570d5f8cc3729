/* Prints what each of libc's ways to find and open a node gives. */
#define _GNU_SOURCE
#include <dirent.h>
#include <fcntl.h>
#include <glob.h>
#include <linux/hidraw.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#pragma GCC diagnostic ignored "-Wdeprecated-declarations"

static int is_node(const struct dirent *entry) { return strncmp(entry->d_name, "hidraw", 6) == 0; }

static void describe(const char *how, int result, mode_t mode, unsigned minor) {
    printf("%s %s %u\n", how, result == 0 && S_ISCHR(mode) ? "character" : "other", minor);
}

int main(int argc, char **argv) {
    const char *node = argv[argc - 1];
    struct dirent room, *entry, **entries;
    DIR *dev = opendir("/dev");
    while ((entry = readdir(dev)))
        if (is_node(entry)) printf("readdir %s\n", entry->d_name);
    rewinddir(dev);
    while (readdir_r(dev, &room, &entry) == 0 && entry)
        if (is_node(entry)) printf("readdir_r %s\n", entry->d_name);
    for (int count = scandir("/dev", &entries, is_node, alphasort), at = 0; at < count; at++)
        printf("scandir %s\n", entries[at]->d_name);
    glob_t found;
    if (glob("/dev/hidraw*", 0, NULL, &found) == 0) printf("glob %s\n", found.gl_pathv[0]);
    if (glob("/sys/class/hidraw/*/device/uevent", 0, NULL, &found) == 0) printf("glob %s\n", found.gl_pathv[0]);

    struct stat status;
    struct statx extended;
    int result = fstatat(dirfd(dev), strrchr(node, '/') + 1, &status, 0);
    describe("fstatat", result, status.st_mode, minor(status.st_rdev));
    int fd = dup(fileno(fopen(node, "r+")));
    result = fstat(fd, &status);
    describe("fstat", result, status.st_mode, minor(status.st_rdev));
    result = statx(fd, "", AT_EMPTY_PATH, STATX_TYPE, &extended);
    describe("statx", result, extended.stx_mode, extended.stx_rdev_minor);

    struct hidraw_devinfo info;
    char name[8] = "-------";
    ioctl(fd, HIDIOCGRAWINFO, &info);
    result = ioctl(fd, HIDIOCGRAWNAME(4), name);
    printf("ioctl %u %04x %04x %d %s\n", info.bustype, info.vendor, info.product, result, name);
}
