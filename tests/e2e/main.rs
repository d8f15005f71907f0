//! End-to-end tests: the real binary, over real sockets.

/// Runs each named test on both back ends, plain and behind TLS, and on io_uring as older kernels have it.
macro_rules! in_every_mode {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            use crate::harness::Mode;

            #[test]
            fn uring() { super::$test(Mode { io: "uring", tls: false }) }
            #[test]
            fn uring_tls() { super::$test(Mode { io: "uring", tls: true }) }
            #[test]
            fn uring_fd() { super::$test(Mode { io: "uring-fd", tls: false }) }
            #[test]
            fn epoll() { super::$test(Mode { io: "epoll", tls: false }) }
            #[test]
            fn epoll_tls() { super::$test(Mode { io: "epoll", tls: true }) }
        }
    )*};
}

mod abuse;
mod api;
mod backup;
mod boundaries;
mod certificates;
mod channel;
mod churn;
mod client;
mod clock;
mod cluster;
mod commands;
mod delivery;
mod disk;
mod doctor;
mod drain;
mod durability;
mod fleet_commands;
mod fleets;
mod formats;
mod gcm;
mod harness;
mod health;
mod host;
mod http;
mod limits;
mod load_balancer;
mod log;
mod monitor;
mod names;
mod observing;
mod overload;
mod poll;
mod reload;
mod secrets;
mod settings;
mod sleep;
mod stall;
mod systemd;
mod tls;
mod udp_push;
mod upgrade;
mod wakeup_proxy;
mod webpush;
mod websocket;
