//! The variables that Kubernetes gives a container for each service in its namespace, as Docker does for a link.
//! For a service named `rouse` or `rouse-admin` they start as ours do.

/// `name` is what follows `ROUSE_`. No setting has a name of these forms.
pub fn is_service_link(name: &str, value: &str) -> bool {
    let is_port = |text: &str| text.parse::<u16>().is_ok();
    let is_url = ["tcp://", "udp://", "sctp://"].iter().any(|scheme| value.starts_with(scheme));
    let words = Vec::from_iter(name.split('_'));
    // The service's own name may have any of these words in it.
    let has_form = (0..words.len()).any(|start| match words[start..] {
        ["SERVICE", "HOST"] => true,
        ["SERVICE", "PORT", ..] => is_port(value),
        ["PORT"] => is_url,
        ["PORT", port, "TCP" | "UDP" | "SCTP"] => is_port(port),
        ["PORT", port, "TCP" | "UDP" | "SCTP", "PROTO" | "PORT" | "ADDR"] => is_port(port),
        _ => false,
    });
    // Two underscores are meant for one of our tables.
    has_form && !name.contains("__")
}
