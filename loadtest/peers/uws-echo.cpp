// uWebSockets on one thread, sending every message back as it came: the least that a WebSocket server can do.

#include <sys/resource.h>

#include <charconv>
#include <csignal>
#include <cstdint>
#include <cstdio>
#include <string_view>

#include "App.h"

namespace {

struct NoState {};

// As rouse does, so that both are bound by the same limit.
void raise_open_files() {
    rlimit limit{};
    if (getrlimit(RLIMIT_NOFILE, &limit) == 0) {
        limit.rlim_cur = limit.rlim_max;
        setrlimit(RLIMIT_NOFILE, &limit);
    }
}

template <bool Tls>
int serve(uint16_t port, uWS::SocketContextOptions options) {
    uWS::TemplatedApp<Tls> app(options);
    if (app.constructorFailed()) {
        std::fputs("uws-echo: cannot set up TLS; give a certificate and its key, in PEM\n", stderr);
        return 1;
    }
    app.template ws<NoState>("/*", {
        .compression = uWS::DISABLED,
        .idleTimeout = 0,
        .sendPingsAutomatically = false,
        .message = [](auto *socket, std::string_view message, uWS::OpCode code) { socket->send(message, code); },
    });

    // By default it would share a port that another server holds, and take half of that server's load.
    us_listen_socket_t *listener = nullptr;
    app.listen("127.0.0.1", port, LIBUS_LISTEN_EXCLUSIVE_PORT, [&](auto *opened) { listener = opened; });
    if (!listener) {
        std::fprintf(stderr, "uws-echo: cannot listen on 127.0.0.1:%d; choose a free port\n", port);
        return 1;
    }
    app.run();
    return 0;
}

}  // namespace

int main(int count, char **arguments) {
    uint16_t port = 0;
    const std::string_view digits = count > 1 ? arguments[1] : "";
    const bool whole = std::from_chars(digits.begin(), digits.end(), port).ptr == digits.end();
    if ((count != 2 && count != 4) || !whole || port == 0) {
        std::fputs("usage: uws-echo PORT [CERT KEY]\n", stderr);
        return 2;
    }
    std::signal(SIGPIPE, SIG_IGN);
    raise_open_files();
    if (count == 2) {
        return serve<false>(port, {});
    }
    return serve<true>(port, {.key_file_name = arguments[3], .cert_file_name = arguments[2]});
}
