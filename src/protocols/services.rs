//! The table of services: the protocols that a device can subscribe in.
//!
//! A row gives a service its variant of [`Service`], its state on each shard, its prefix in channels, its routes and its
//! label in metrics. The model and the store know a service only by its [`ServiceId`].

use std::sync::{Arc, LazyLock};

use super::channel::ChannelId;
use super::hex_id::hex_id;
use super::protocol::{Context, Protocol, Route, SignedIn};
use super::{Dialect, Frames, LookupKey, Site, sign_in, step};
use crate::config::BUILT_IN_SERVICES;
use crate::model::{AccessDenial, DeviceId, Layout, Mail, MessageId, Now, ServiceId, Services};
use crate::store::Reply;
use crate::wire::http::{Problem, Response};
use crate::wire::json;

pub type Step = step::Step<Awaiting>;
pub type Opening = sign_in::Opening<Awaiting>;
pub type SignIn = sign_in::SignIn<Awaiting>;
pub type Handling = step::Handling<Pending>;

/// Generates the code that dispatches to the services. Each row is `Variant => field: Type;`.
///
/// It defines [`Service`], [`Awaiting`], [`Pending`] and [`States`], with a variant or a field for each row. Their
/// methods only forward to the item of [`Protocol`] that has the same name, and that is documented there.
macro_rules! services {
    ($($service:ident => $field:ident: $protocol:ty;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Service {
            $($service,)*
        }

        /// The continuation of a device's frame that waits for the store.
        pub enum Awaiting {
            $($service(<$protocol as Protocol>::Awaiting),)*
        }

        /// The continuation of an HTTP request that waits for the store.
        pub enum Pending {
            $($service(<$protocol as Protocol>::Pending),)*
        }

        /// The state that each service keeps on one shard.
        pub struct States {
            $(pub $field: $protocol,)*
        }

        const _: () = {
            $(assert!(
                <$protocol>::ID.0 == Service::$service as u8,
                "rows must be in the order of their ids",
            );)*
        };

        impl Service {
            pub const ALL: &[Self] = &[$(Self::$service,)*];

            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$service => <$protocol>::NAME,)*
                }
            }

            pub const fn label(self) -> &'static str {
                match self {
                    $(Self::$service => <$protocol>::LABEL,)*
                }
            }

            pub const fn is_encrypted(self) -> bool {
                match self {
                    $(Self::$service => <$protocol>::IS_ENCRYPTED,)*
                }
            }

            pub const fn has_bare_dialect(self) -> bool {
                match self {
                    $(Self::$service => <$protocol>::HAS_BARE_DIALECT,)*
                }
            }

            pub fn broadcast_id(self, id: MessageId) -> String {
                match self {
                    $(Self::$service => <$protocol>::broadcast_id(id),)*
                }
            }

            pub(super) fn is_greeting(self, frame: json::Value) -> bool {
                match self {
                    $(Self::$service => <$protocol>::is_greeting(frame),)*
                }
            }

            pub(super) fn greet(
                self,
                cx: &Context,
                access_denial: Option<AccessDenial>,
                frame: json::Value,
                out: &mut Frames,
            ) -> Step {
                match self {
                    $(Self::$service => {
                        <$protocol>::greet(cx, access_denial, frame, out).map(Awaiting::$service)
                    })*
                }
            }

            pub(super) fn write_mail(self, site: &Site, mail: &Mail, out: &mut Frames) {
                match self {
                    $(Self::$service => <$protocol>::write_mail(site, mail, out),)*
                }
            }

            pub(super) fn refuse(self, segment: &str, problem: &Problem) -> Option<Response> {
                match self {
                    $(Self::$service => <$protocol>::refuse(segment, problem),)*
                }
            }

            fn look_up(self, site: &Site, text: &str) -> Option<LookupKey> {
                match self {
                    $(Self::$service => <$protocol>::look_up(site, text),)*
                }
            }
        }

        impl Awaiting {
            pub fn service(&self) -> Service {
                match self {
                    $(Self::$service(_) => Service::$service,)*
                }
            }

            pub(super) fn reassign(&mut self, site: &Site, device: DeviceId) {
                match self {
                    $(Self::$service(awaiting) => <$protocol>::reassign(site, awaiting, device),)*
                }
            }
        }

        impl Pending {
            pub fn holds_pipeline(&self) -> bool {
                match self {
                    $(Self::$service(pending) => <$protocol>::holds_pipeline(pending),)*
                }
            }
        }

        impl States {
            fn new(site: &Site, layout: Layout) -> Self {
                Self { $($field: Protocol::new(site, layout),)* }
            }

            pub(super) fn frame(
                &mut self,
                service: Service,
                cx: &mut Context,
                from: SignedIn,
                text: &mut [u8],
                out: &mut Frames,
            ) -> Step {
                match service {
                    $(Service::$service => self.$field.frame(cx, from, text, out).map(Awaiting::$service),)*
                }
            }

            pub(super) fn resume_frame(
                &mut self,
                cx: &Context,
                dialect: Option<&mut Dialect>,
                awaiting: Awaiting,
                reply: &mut Reply,
                out: &mut Frames,
            ) -> Step {
                match awaiting {
                    $(Awaiting::$service(awaiting) => {
                        self.$field.resume_frame(cx, dialect, awaiting, reply, out).map(Awaiting::$service)
                    })*
                }
            }

            /// Offers the request to each service in the table's order. Returns `None` if none owns its path.
            pub(super) fn route(&mut self, cx: &mut Context, request: &mut Route) -> Option<Handling> {
                $(match self.$field.route(cx, request) {
                    Some(Ok(handling)) => return Some(handling.map(Pending::$service)),
                    Some(Err(response)) => return Some(Handling::Respond(response)),
                    None => {}
                })*
                None
            }

            pub(super) fn resume_request(
                &mut self,
                cx: &Context,
                pending: Pending,
                reply: Reply,
            ) -> Handling {
                match pending {
                    $(Pending::$service(pending) => {
                        self.$field.resume_request(cx, pending, reply).map(Pending::$service)
                    })*
                }
            }
        }
    };
}

services! {
    Notify => notify: super::notify::Notify;
    WebPush => webpush: super::webpush::WebPush;
    Gcm => gcm: super::gcm::Gcm;
}

const _: () = {
    assert!(Service::ALL.len() <= u8::BITS as usize, "each service is a bit of `Services`");
    // Settings are checked in a layer that cannot see this table.
    let mut index = 0;
    while index < Service::ALL.len() {
        let is_listed = index < BUILT_IN_SERVICES.len()
            && BUILT_IN_SERVICES[index].eq_ignore_ascii_case(Service::ALL[index].name());
        assert!(is_listed, "add the service's name to `BUILT_IN_SERVICES`, in config/peers.rs");
        index += 1;
    }
};

impl Service {
    pub const fn id(self) -> ServiceId {
        ServiceId(self as u8)
    }

    /// `None` for an id that no service has, as in a damaged record.
    pub fn from_id(id: ServiceId) -> Option<Self> {
        Self::ALL.get(usize::from(id.0)).copied()
    }

    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|service| service.name() == name)
    }

    /// The one service of a bare connection. Returns `None` for a channel.
    pub fn of_bare(dialect: Dialect) -> Option<Self> {
        if dialect.is_channel() {
            None
        } else {
            Self::from_id(ServiceId(dialect.services().0.trailing_zeros() as u8))
        }
    }

    /// A writer for this service's frames, in the framing of `dialect`.
    pub fn frames(self, dialect: Dialect, out: &mut Vec<u8>) -> Frames<'_> {
        static PREFIXES: LazyLock<Vec<String>> =
            LazyLock::new(|| Service::ALL.iter().map(|service| format!("INC:{}:", service.name())).collect());
        if dialect.is_channel() {
            Frames::prefixed(out, &PREFIXES[self as usize])
        } else if dialect.is_poll() {
            Frames::array(out)
        } else {
            Frames::plain(out)
        }
    }
}

impl From<Service> for ServiceId {
    fn from(service: Service) -> Self {
        service.id()
    }
}

impl From<Service> for Services {
    fn from(service: Service) -> Self {
        service.id().into()
    }
}

/// Parses any id, token or URL by which an operator looks a device up. Only a URL's path counts, since
/// `public_url` may have changed.
pub fn look_up(site: &Site, text: &str) -> Option<LookupKey> {
    // The text may have been copied from a log or a JSON file.
    let text = text.trim().trim_matches(['"', '\'', '<', '>', ',']).replace("\\/", "/");
    let text = text.split(['?', '#']).next()?.trim_end_matches('/');
    if let Some(id) = hex_id(text) {
        let ids = [DeviceId(id), ChannelId(id).device()].into_iter().chain(site.secrets.devices_of(id));
        return Some(LookupKey::Device(ids.collect()));
    }
    Service::ALL.iter().find_map(|service| service.look_up(site, text))
}

/// One shard's protocol state. None of it belongs to a connection.
pub struct Protocols {
    pub site: Arc<Site>,
    pub services: States,
    json: json::Parser,
    now: Now,
    /// This shard's number.
    shard: usize,
    layout: Layout,
}

impl Protocols {
    pub fn new(site: Arc<Site>, shard: usize, layout: Layout) -> Self {
        let (services, json) = (States::new(&site, layout), json::Parser::new(site.settings.limits.nesting));
        Self { site, services, json, now: Now::default(), shard, layout }
    }

    pub fn set_time(&mut self, now: Now) {
        self.now = now;
    }

    /// Borrows the services and their context at the same time.
    pub(super) fn split(&mut self) -> (&mut States, Context<'_>) {
        let Self { site, services, json, now, shard, layout } = self;
        (services, Context { site, json, now: *now, shard: *shard, layout: *layout })
    }

    /// Handles a signed-in device's frame for one service, on a bare connection or in a channel.
    pub(super) fn serve(
        &mut self,
        service: Service,
        from: SignedIn,
        text: &mut [u8],
        out: &mut Vec<u8>,
    ) -> Step {
        let out = &mut service.frames(*from.dialect, out);
        if text == b"PING" {
            out.parts(&["PONG"]);
            return Step::Done;
        }
        let (services, mut cx) = self.split();
        services.frame(service, &mut cx, from, text, out)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_service_is_stored_as_its_released_byte() {
        for (service, byte) in [(Service::Notify, 0), (Service::WebPush, 1), (Service::Gcm, 2)] {
            assert_eq!(postcard::to_allocvec(&service.id()).unwrap(), [byte]);
            assert_eq!(Service::from_id(postcard::from_bytes(&[byte]).unwrap()), Some(service));
        }
    }

    #[test]
    fn an_unknown_id_is_taken_for_no_service() {
        let known = Services(Service::ALL.iter().fold(0, |set, service| set | Services::from(*service).0));
        for id in (Service::ALL.len() as u8..=u8::MAX).map(ServiceId) {
            assert_eq!(Service::from_id(id), None);
            assert!(!known.includes(id));
        }
    }
}
