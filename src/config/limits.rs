//! The `[limits]` table.

use super::{Ranges, Size, Span};

settings! {
    /// Limits on sizes, times, memory and rates.
    Limits {
        /// The maximum size of a notification's `message`, or of the keys and values of a GCM message.
        payload: Size = Size::kibibytes(4),
        /// The maximum size of a Web Push message's body.
        webpush_payload: Size = Size::of(5632),
        /// The maximum size of an HTTP request's line and headers.
        http_head: Size = Size::kibibytes(32),
        /// The maximum number of headers in an HTTP request.
        http_headers: usize = 128,
        /// The maximum size of an HTTP request's body.
        http_body: Size = Size::mebibytes(1),
        /// The maximum size of a WebSocket message from a device.
        websocket_message: Size = Size::kibibytes(16),
        /// The maximum size of an XMPP stanza from a GCM sender that has signed in.
        xmpp_stanza: Size = Size::kibibytes(128),
        /// The maximum depth of JSON or XML nesting.
        nesting: usize = 64,
        /// The timeout for the TLS handshake and a request's headers, and then again for its body.
        request_timeout: Span = Span::seconds(10),
        /// The idle timeout of an HTTP connection between requests.
        keep_alive: Span = Span::seconds(75),
        /// The timeout for signing in, counted from the WebSocket upgrade or from connecting by XMPP.
        sign_in_timeout: Span = Span::seconds(10),
        /// How long a device may be silent before the server pings it.
        silence: Span = Span::seconds(300),
        /// The timeout for a device to answer the server's ping.
        ping_timeout: Span = Span::seconds(30),
        /// The longest that a long poll of `/poll` waits for a message.
        poll_wait: Span = Span::seconds(300),
        /// The timeout after which the kernel closes a socket whose output stays unacknowledged or unread.
        send_timeout: Span = Span::seconds(300),
        /// The maximum unsent output for one device. Past it, an outside service's next message disconnects the device.
        channel_unsent: Size = Size::mebibytes(8),
        /// The maximum size of a line on a link between a node, a relay and a service.
        link_line: Size = Size::mebibytes(1),
        /// The maximum number of messages queued for one subscription of one device.
        subscription_messages: u32 = 1_000,
        /// The maximum number of messages queued for one device.
        device_messages: u32 = 5_000,
        /// The maximum number of upstream messages and receipts queued for one GCM sender.
        upstream_messages: u64 = 1_000_000,
        /// The maximum number of subscriptions of one device.
        device_subscriptions: u32 = 1_000,
        /// The maximum size of the store. Past it, new messages and subscriptions are refused.
        store_size: Size = Size::mebibytes(16 * 1024),
        /// The disk space to keep free. With less, new messages and subscriptions are refused.
        disk_reserve: Size = Size::mebibytes(256),
        /// How long a device may stay offline before it is forgotten, with its subscriptions and messages.
        absence: Span = Span::days(60),
        /// The maximum time to live (TTL) of a message. A longer TTL is lowered to this.
        ttl: Span = Span::days(30),
        /// Memory for partial input and unsent output, for all connections together.
        buffer_memory: Size = Size::mebibytes(64),
        /// Memory for requests that wait for the store, for all connections together.
        store_queue: Size = Size::mebibytes(64),
        /// The timeout for the store to answer a request, after which the client is told to try again later.
        store_timeout: Span = Span::seconds(10),
        /// The maximum number of open connections; 0 is as many as the host allows.
        connections: usize = 0,
        /// The rate limit for one client address, in new connections per second; 0 is no limit.
        address_connection_rate: u32 = 0,
        /// The rate limit for one client address, in HTTP requests per second; 0 is no limit.
        address_request_rate: u32 = 0,
        /// The burst of both rate limits: an address that has been quiet may use this long's allowance at once.
        address_burst: Span = Span::seconds(10),
        /// The address ranges that are exempt from both rate limits.
        address_exempt: Ranges = Ranges::default(),
    }
}
