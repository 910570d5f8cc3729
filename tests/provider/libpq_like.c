/*
 * Does to a provider what libpq does for each connection: load, version, list, sign, free, unload.
 *
 *   libpq_like PROVIDER THREADS ROUNDS
 *
 * Prints a line for each signature: challenge, r, s, flags and counter. The test verifies them.
 */
#include <dlfcn.h>
#include <pthread.h>
#include <string.h>

#include "../support/provider.h"

static const char *path;
static int rounds;

static void print_hex(const uint8_t *bytes, size_t len) {
    for (size_t i = 0; i < len; i++) printf("%02x", bytes[i]);
    putchar(' ');
}

static void connect_once(const uint8_t challenge[32]) {
    void *library = dlopen(path, RTLD_NOW);
    require(library != NULL, "dlopen");
    version_fn *version = (version_fn *)dlsym(library, "sk_api_version");
    list_fn *list = (list_fn *)dlsym(library, "sk_load_resident_keys");
    sign_fn *sign = (sign_fn *)dlsym(library, "sk_sign");
    require(version && list && sign && version() == 0x000a0000, "symbols and version");

    struct resident **keys, *chosen = NULL;
    size_t count;
    require(list(NULL, NULL, &keys, &count) == 0, "list");
    for (size_t i = 0; i < count && !chosen; i++)
        if (strcmp(keys[i]->application, "ssh:") == 0) chosen = keys[i];
    require(chosen && chosen->key.public_key.len == 65, "a P-256 key for ssh:");

    struct signed_data *answer;
    struct buffer handle = chosen->key.handle;
    require(sign(0, challenge, 32, "ssh:", handle.data, handle.len, 1, NULL, NULL, &answer) == 0, "sign");
    flockfile(stdout);
    print_hex(challenge, 32);
    print_hex(answer->r.data, answer->r.len);
    print_hex(answer->s.data, answer->s.len);
    printf("%u %u\n", answer->flags, answer->counter);
    funlockfile(stdout);

    free_signature(answer);
    free_keys(keys, count);
    require(dlclose(library) == 0, "dlclose");
}

static void *connect_often(void *thread) {
    uint8_t challenge[32] = {(uint8_t)(uintptr_t)thread};
    for (int round = 0; round < rounds; round++) {
        memcpy(challenge + 1, &round, sizeof round);
        connect_once(challenge);
    }
    return NULL;
}

int main(int argc, char **argv) {
    pthread_t threads[64];
    require(argc == 4, "usage: libpq_like PROVIDER THREADS ROUNDS");
    path = argv[1];
    uintptr_t count = (uintptr_t)atoi(argv[2]);
    rounds = atoi(argv[3]);
    require(count <= 64, "at most 64 threads");
    for (uintptr_t i = 0; i < count; i++)
        require(pthread_create(&threads[i], NULL, connect_often, (void *)i) == 0, "pthread_create");
    for (uintptr_t i = 0; i < count; i++) pthread_join(threads[i], NULL);
    return 0;
}
