//! Recognizes the environment variables that Kubernetes sets for each service in a namespace, as Docker does for a
//! link. For a service named `rouse` or `rouse-admin` they start with `ROUSE_`, but are not settings.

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
    // A name with two underscores is meant as a setting in a table.
    has_form && !name.contains("__")
}
