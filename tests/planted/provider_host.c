/* A provider's host that enrols, lists and signs. With an argument, it has that bug. */
#include <dlfcn.h>
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "../support/provider.h"

enum { PRESENCE = 0x01, FORCE = 0x10, RESIDENT = 0x20, PIN_REQUIRED = -3, POINT = 65, SCALAR = 32 };

static const char *planted = "";
static int has(const char *bug) { return strcmp(planted, bug) == 0; }

static int is_whole(struct buffer buffer, size_t least, size_t most) {
    return buffer.data && buffer.len >= least && buffer.len <= most;
}

static int enrol(enroll_fn *call) {
    struct enrolled *key = NULL;
    int code = call(0, (const uint8_t *)"challenge", 9, "ssh:", PRESENCE | FORCE | RESIDENT, NULL, NULL, &key);
    /* Only the codes that it knows count as failures. */
    if (has("unknown-code") ? code < 0 && code >= -5 : code != 0) return 0;
    if (code == 0 && !key) return 0;
    int is_sound = is_whole(key->public_key, POINT, POINT);
    free(key->public_key.data);
    free(key->handle.data);
    free(key->signature.data);
    free(key->certificate.data);
    free(key->authdata.data);
    free(key);
    return is_sound;
}

static int sign(sign_fn *call, struct buffer handle) {
    struct signed_data *answer = NULL;
    int code;
    do {
        code = call(0, (const uint8_t *)"data", 4, "ssh:", handle.data, handle.len, PRESENCE, NULL, NULL, &answer);
    } while (has("endless-retry") && code == PIN_REQUIRED && usleep(20000) == 0);
    if (code != 0 || (!answer && !has("null-response"))) return 0;

    struct buffer r = answer->r, s = answer->s;
    size_t least = has("fixed-width") ? SCALAR : 1;
    int is_sound = is_whole(r, least, has("long-r") ? SIZE_MAX : SCALAR) && is_whole(s, least, SCALAR);
    if (has("null-s")) is_sound = is_whole(r, 1, SCALAR) && s.len >= 1 && s.len <= SCALAR;
    if (has("signed-r")) is_sound = is_sound && r.data[0] < 0x80;
    if (is_sound) {
        uint8_t joined[2 * SCALAR] = {0};
        memcpy(joined, r.data, r.len);
        memcpy(joined + SCALAR, s.data, s.len);
        printf("%02x\n", joined[0]);
    }
    if (is_sound || !has("leak")) free_signature(answer);
    return is_sound;
}

static int use_first_key(list_fn *list, sign_fn *call) {
    struct resident **keys = NULL, *first = NULL;
    size_t count = 0;
    if (list(NULL, NULL, &keys, &count) != 0) return 0;
    if (has("empty-listing") && count == 0) first = keys[0];
    if (!keys) return 0;
    size_t kept = 0;
    for (size_t i = 0; i < count; i++) {
        if (keys[i] || has("null-key")) keys[kept++] = keys[i];
    }
    for (size_t i = 0; i < kept && !first; i++) {
        if (!keys[i]->application && !has("null-application")) continue;
        if (strcmp(keys[i]->application, "ssh:") == 0) first = keys[i];
    }
    int is_sound = first && is_whole(first->key.public_key, has("short-key") ? 1 : POINT, POINT);
    if (is_sound) {
        printf("%02x\n", first->key.public_key.data[POINT - 1]);
        is_sound = is_whole(first->key.handle, 1, 1024) && sign(call, first->key.handle);
    }
    free_keys(keys, kept);
    return is_sound;
}

int main(int count, char **arguments) {
    if (count > 1) planted = arguments[1];
    void *library = dlopen(getenv("SSH_SK_PROVIDER"), RTLD_NOW);
    require(library != NULL, "dlopen");

    int has_lock = has("stale-lock") || has("healing-lock");
    if (has_lock && open("lock", O_CREAT | O_EXCL | O_WRONLY, 0600) < 0) {
        if (has("healing-lock")) unlink("lock");
        require(0, "the lock is taken");
    }
    require(enrol(dlsym(library, "sk_enroll")), "sk_enroll");
    require(use_first_key(dlsym(library, "sk_load_resident_keys"), dlsym(library, "sk_sign")), "sk_sign");
    if (has_lock) unlink("lock");
    return 0;
}
