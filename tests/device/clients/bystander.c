/* Never asks for a key. It calls what the library replaces from the places where that is hardest. */
#define _GNU_SOURCE
#include <assert.h>
#include <dirent.h>
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/seccomp.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

static atomic_int is_done;

static void use_files(void) {
    struct stat status;
    char byte;
    int before = errno;
    errno = EDOM;
    int fd = open("/dev/null", O_RDWR);
    assert(fd >= 0 && fstat(fd, &status) == 0 && read(fd, &byte, 1) == 0 && write(fd, "x", 1) == 1);
    assert(close(fd) == 0 && errno == EDOM);
    errno = before;
}

static void list_dev(void) {
    int entries = 0;
    DIR *dev = opendir("/dev");
    errno = 0;
    while (readdir(dev)) entries++;
    assert(errno == 0 && entries > 2 && closedir(dev) == 0);
}

/* This runs before any library's constructor. */
static void early(void) {
    use_files();
    list_dev();
}
#ifndef __SANITIZE_ADDRESS__
__attribute__((section(".preinit_array"), used))
#endif
static void (*const run_early)(void) = early;

static void on_signal(int number) { use_files(); }

static void *keep_busy(void *unused) {
    while (!is_done) early();
    return NULL;
}

static void *read_for_ever(void *fd) {
    char byte;
    return (void *)read(*(int *)fd, &byte, 1);
}

static void succeeds(pid_t child) {
    int status;
    assert(waitpid(child, &status, 0) == child && status == 0);
}

int main(void) {
    assert(dlerror() == NULL);
    struct stat status;
    umask(0);
    assert(fstat(open("made", O_CREAT | O_WRONLY, 0640), &status) == 0 && (status.st_mode & 0777) == 0640);
    /* Outside /dev, the name is nothing special. */
    assert(fstat(open("hidraw100", O_CREAT | O_WRONLY, 0600), &status) == 0 && S_ISREG(status.st_mode));

    pthread_t threads[3];
    signal(SIGUSR1, on_signal);
    for (int at = 0; at < 3; at++) pthread_create(&threads[at], NULL, keep_busy, NULL);
    for (int round = 0; round < 30; round++) {
        pthread_kill(threads[round % 3], SIGUSR1);
        pid_t child = fork();
        if (child == 0) {
            use_files();
#ifndef __SANITIZE_ADDRESS__
            list_dev();
#endif
            _exit(0);
        }
        succeeds(child);
    }
    is_done = 1;
    for (int at = 0; at < 3; at++) pthread_join(threads[at], NULL);

    int pair[2];
    void *result;
    assert(socketpair(AF_UNIX, SOCK_SEQPACKET, 0, pair) == 0);
    pthread_create(threads, NULL, read_for_ever, pair);
    assert(pthread_cancel(*threads) == 0 && pthread_join(*threads, &result) == 0 && result == PTHREAD_CANCELED);

    /* Under this sandbox, any call but read, write and exit is fatal. A container's own may forbid it. */
    pid_t child = fork();
    if (child == 0) {
        char byte;
        shutdown(pair[1], SHUT_WR);
        prctl(PR_SET_SECCOMP, SECCOMP_MODE_STRICT);
        syscall(SYS_exit, !(write(pair[0], "x", 1) == 1 && read(pair[0], &byte, 1) == 0));
    }
    succeeds(child);
}
