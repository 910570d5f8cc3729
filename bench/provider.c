/*
 * Times a provider from C, so that the harness adds nothing. Prints the median in microseconds.
 *
 *   provider sign LIBRARY COUNT      sk_sign with the library kept open
 *   provider resident LIBRARY COUNT  the same with the newest resident key
 *   provider cycle LIBRARY COUNT     dlopen, sk_sign, dlclose
 *   provider list LIBRARY COUNT      sk_load_resident_keys
 *   provider openssl - COUNT         a bare OpenSSL signature
 *   provider memory LIBRARY COUNT    prints resident KiB: at the start, after 1,000 calls, after COUNT more
 */
#include <dlfcn.h>
#include <openssl/ec.h>
#include <openssl/evp.h>
#include <string.h>
#include <time.h>

#include "../tests/support/provider.h"

static const char *path;
static void *library;
static struct buffer handle;
static EVP_PKEY_CTX *bare;
static uint64_t data[4];

static void *symbol(const char *name) {
    void *found = dlsym(library, name);
    require(found != NULL, name);
    return found;
}

static void load(void) {
    library = dlopen(path, RTLD_NOW);
    require(library != NULL, "dlopen");
}

static void enroll(void) {
    struct enrolled *key;
    load();
    require(((enroll_fn *)symbol("sk_enroll"))(0, (uint8_t *)data, 32, "ssh:", 1, NULL, NULL, &key) == 0, "enroll");
    handle = key->handle;
}

static struct resident **list_keys(size_t *count) {
    struct resident **keys;
    require(((list_fn *)symbol("sk_load_resident_keys"))(NULL, NULL, &keys, count) == 0 && *count, "list");
    return keys;
}

static void list(void) {
    size_t count;
    struct resident **keys = list_keys(&count);
    free_keys(keys, count);
}

static void sign(void) {
    struct signed_data *answer;
    sign_fn *call = (sign_fn *)symbol("sk_sign");
    data[0]++;
    require(call(0, (uint8_t *)data, 32, "ssh:", handle.data, handle.len, 1, NULL, NULL, &answer) == 0, "sign");
    free_signature(answer);
}

static void cycle(void) {
    load();
    sign();
    dlclose(library);
}

static void sign_bare(void) {
    uint8_t signature[80];
    size_t len = sizeof signature;
    data[0]++;
    require(EVP_PKEY_sign(bare, signature, &len, (uint8_t *)data, 32) == 1, "EVP_PKEY_sign");
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1e6 + time.tv_nsec / 1e3;
}

static int ascending(const void *a, const void *b) {
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

static void print_median(void (*work)(void), int count) {
    double *times = calloc(count, sizeof *times);
    require(times != NULL, "calloc");
    for (int i = 0; i < count; i++) {
        double start = now();
        work();
        times[i] = now() - start;
    }
    qsort(times, count, sizeof *times, ascending);
    printf("%f\n", times[count / 2]);
}

static void print_resident_kib(void) {
    char line[256];
    long kib = 0;
    /* Unlike the counters in statm, this walks the page tables and so is exact. */
    FILE *file = fopen("/proc/self/smaps_rollup", "r");
    require(file != NULL, "smaps_rollup");
    while (fgets(line, sizeof line, file) && sscanf(line, "Rss: %ld", &kib) != 1) {}
    fclose(file);
    printf("%ld\n", kib);
}

int main(int argc, char **argv) {
    require(argc == 4, "usage: provider WORK LIBRARY COUNT");
    const char *work = argv[1];
    int count = atoi(argv[3]);
    path = argv[2];
    if (strcmp(work, "sign") == 0) {
        enroll();
        print_median(sign, count);
    } else if (strcmp(work, "resident") == 0) {
        size_t keys;
        load();
        struct resident **all = list_keys(&keys);
        handle = all[keys - 1]->key.handle;
        print_median(sign, count);
    } else if (strcmp(work, "cycle") == 0) {
        enroll();
        dlclose(library);
        print_median(cycle, count);
    } else if (strcmp(work, "list") == 0) {
        load();
        print_median(list, count);
    } else if (strcmp(work, "openssl") == 0) {
        bare = EVP_PKEY_CTX_new(EVP_EC_gen("P-256"), NULL);
        require(bare && EVP_PKEY_sign_init(bare) == 1, "EVP_PKEY_sign_init");
        print_median(sign_bare, count);
    } else {
        require(strcmp(work, "memory") == 0, "a known kind of work");
        print_resident_kib();
        enroll();
        for (int i = 0; i < 1000; i++) sign();
        print_resident_kib();
        for (int i = 0; i < count; i++) sign();
        print_resident_kib();
    }
    return 0;
}
