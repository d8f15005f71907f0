/* The device's side of rouse. Link with librouse_client.a or librouse_client.so. docs/client.md is the manual.
 *
 * A client may be used by one thread at a time, and does its work only within these calls. Strings are UTF-8. */
#ifndef ROUSE_H
#define ROUSE_H

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef struct rouse_client rouse_client;

/* The result of each call that returns an int. After any but ROUSE_OK, rouse_error() describes the failure. */
enum {
    ROUSE_OK = 0,
    ROUSE_INVALID = 1,           /* An option or an argument cannot be used. */
    ROUSE_DAMAGED_STATE = 2,     /* The state file cannot be parsed, and is left as it is. */
    ROUSE_STATE_IN_USE = 3,
    ROUSE_IO = 4,                /* While the state cannot be saved, the client does nothing else. */
    ROUSE_OUTBOX_FULL = 5,
    ROUSE_REFUSED = 6,           /* After this and the next two, the client is offline until rouse_resume(). */
    ROUSE_REPLACED = 7,
    ROUSE_IDENTITY_REJECTED = 8,
    ROUSE_BUG = 9                /* The library has failed. Call only rouse_close() after this. */
};

/* Kinds of event, with what `service`, `name` and `text` hold. Ignore any other kind. */
enum {
    ROUSE_TIMEOUT = 0,
    ROUSE_MESSAGE = 1,      /* The service; the sender, topic, push URL or channel id; the body. */
    ROUSE_REGISTERED = 2,   /* The service; the app, WAToken or channel id; the address for senders. */
    ROUSE_ID = 3,           /* `text` is the device's public id. */
    ROUSE_CONNECTED = 4,    /* `text` is "may sleep" or empty. */
    ROUSE_DISCONNECTED = 5, /* `text` is the cause. The client will retry. */
    ROUSE_ASLEEP = 6,
    ROUSE_WOKEN = 7,
    ROUSE_SENT = 8,         /* `name` is the upstream message's id. */
    ROUSE_REJECTED = 9      /* `name` is a subscription's, or an upstream message's id. `text` is the reason. */
};

/* An event, valid until the next rouse_next() or rouse_close(). No pointer in it is NULL. */
typedef struct {
    int kind;
    const char *service;
    const char *name;
    const char *text;  /* NUL-terminated, but may also contain NULs. */
    size_t length;     /* The length of `text`, in bytes. */
    const char *frame; /* A message's whole frame. */
} rouse_event;

/* Opens a client, or returns NULL on failure.
 * `options` is NULL, or names and values in turn with a NULL at the end. */
rouse_client *rouse_open(const char *url, const char *state_file, const char *const *options);

/* Blocks until the next event, or for about `timeout_ms` unless that is negative. */
int rouse_next(rouse_client *client, int timeout_ms, const rouse_event **event);

/* Records that the application has taken the message in the latest event. */
int rouse_acknowledge(rouse_client *client);

/* Saves an upstream message, and sends it until the server has it. `id` is NULL, or has room for ROUSE_ID_SIZE. */
#define ROUSE_ID_SIZE 33
int rouse_send(rouse_client *client, const char *service, const char *body, char *id);

/* Connects again at once. `name` tells this network from others, and may be NULL. */
int rouse_network_changed(rouse_client *client, const char *name);

/* Connects again after an error that has kept the client offline. */
int rouse_resume(rouse_client *client);

/* Becomes a new device, with new addresses and none of the old one's messages. */
int rouse_forget_identity(rouse_client *client);

/* Closes the connection and frees the client. `client` may be NULL. */
void rouse_close(rouse_client *client);

/* This thread's latest failure: its text, which lasts until the next one, and its code. */
const char *rouse_error(void);
int rouse_error_code(void);

#ifdef __cplusplus
}
#endif

#endif
