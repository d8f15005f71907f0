//! The packages on the wire: `1337|LENGTH|BODY` in decimal text, where `|` is byte 1.

use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use bytes::Bytes;

use super::event::{Event, ID_MAX, User};
use crate::metrics::udp_push::PackageKind;
use crate::model::Timestamp;

pub const BYTES_MAX: usize = 2048;

/// The answer to a registration. Neither it nor a push parses as a package, so two servers cannot be made to
/// answer each other in a loop.
pub const OK: Bytes = Bytes::from_static(b"OK\x01");

const SEPARATOR: u8 = 1;

/// The room for an event's users in a package, after its header and other fields.
const USER_BYTES_MAX: usize = BYTES_MAX - 80;

#[derive(Debug, PartialEq, Eq)]
pub enum Package {
    Register(User),
    RegisterSync(User, HostPort),
    PushSync(Event, Option<Timestamp>),
    HostRegister(HostPort),
}

/// An address as a package gives it.
#[derive(Debug, PartialEq, Eq)]
pub struct HostPort {
    /// `None` for a host name. Names are not resolved, since that would let any sender cause DNS queries.
    pub ip: Option<IpAddr>,
    pub port: u16,
}

impl Package {
    pub fn parse(datagram: &[u8]) -> Option<Self> {
        let mut frame = datagram.splitn(3, |byte| *byte == SEPARATOR);
        if datagram.len() > BYTES_MAX || frame.next()? != b"1337" {
            return None;
        }
        let length: usize = number(frame.next()?)?;
        let mut tokens = frame.next()?.get(..length)?.split(|byte| *byte == SEPARATOR);
        let mut next = || tokens.next().unwrap_or_default();
        Some(match number(next())? {
            1u8 => Self::Register(user(next(), next())?),
            2 => Self::RegisterSync(user(next(), next())?, host_port(next(), next())?),
            3 => {
                let (folder, module, context) = (id(next())?, id(next())?, id(next())?);
                let users = next().split(|byte| *byte == b',').map(id).collect::<Option<_>>()?;
                Self::PushSync(Event::new(folder, module, context, users), number(next()).map(Timestamp))
            }
            4 => Self::HostRegister(host_port(next(), next())?),
            _ => return None,
        })
    }

    pub fn kind(&self) -> PackageKind {
        match self {
            Self::Register(..) => PackageKind::Register,
            Self::RegisterSync(..) => PackageKind::RegisterSync,
            Self::PushSync(..) => PackageKind::PushSync,
            Self::HostRegister(..) => PackageKind::HostRegister,
        }
    }
}

fn number<T: FromStr>(token: &[u8]) -> Option<T> {
    str::from_utf8(token).ok().filter(|text| !text.starts_with('+'))?.parse().ok()
}

fn id(token: &[u8]) -> Option<u32> {
    number(token).filter(|id| *id <= ID_MAX)
}

fn user(user: &[u8], context: &[u8]) -> Option<User> {
    Some(User { id: id(user)?, context: id(context)? })
}

fn host_port(host: &[u8], port: &[u8]) -> Option<HostPort> {
    let host = str::from_utf8(host).ok().filter(|host| !host.is_empty())?;
    Some(HostPort { ip: host.parse().ok().map(|ip: IpAddr| ip.to_canonical()), port: number(port)? })
}

fn frame(body: &str) -> Bytes {
    format!("1337\x01{}\x01{body}", body.len()).into()
}

pub fn push(folder: u32) -> Bytes {
    format!("{folder}\x01").into()
}

pub fn register_sync(User { id, context }: User, client: SocketAddr) -> Bytes {
    frame(&format!("2\x01{id}\x01{context}\x01{}\x01{}\x01false\x01", client.ip(), client.port()))
}

/// Builds a package with as many of the event's users as fit, from index `from`. Also returns how many did.
pub fn push_sync(event: &Event, from: usize, Timestamp(time): Timestamp) -> (Bytes, usize) {
    let (mut users, mut count, mut digits) = (String::new(), 0, itoa::Buffer::new());
    for user in event.users().iter().skip(from) {
        let user = digits.format(*user);
        if users.len() + user.len() > USER_BYTES_MAX {
            break;
        }
        users.extend([user, ","]);
        count += 1;
    }
    users.pop();
    let Event { folder, module, context, .. } = event;
    (frame(&format!("3\x01{folder}\x01{module}\x01{context}\x01{users}\x01{time}")), count)
}

pub fn host_register(host: SocketAddr) -> Bytes {
    frame(&format!("4\x01{}\x01{}", host.ip(), host.port()))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn parse(text: &str) -> Option<Package> {
        Package::parse(text.replace('|', "\x01").as_bytes())
    }

    #[test]
    fn a_last_separator_extra_tokens_and_bytes_past_the_length_change_nothing() {
        for text in ["1337|6|1|2|3|", "1337|5|1|2|3", "1337|9|1|2|3|x|y", "1337|5|1|2|3456", "1337|05|1|2|3é"]
        {
            assert_eq!(parse(text), Some(Package::Register(User { id: 2, context: 3 })), "{text}");
        }
    }

    #[test]
    fn what_breaks_a_rule_does_not_parse() {
        let frames = ["", "1337|", "1338|5|1|2|3", "1337|6|1|2|3", "1337|-5|1|2|3", "1337|3|1|2|3", "OK|"];
        assert_eq!(frames.map(parse), frames.map(|_| None));
        let bodies = "5|1|1 1||1 1|+1|1 1|-1|1 1|2147483648|1 2|1|1||1 3|1|1|1| 3|1|1|1|1,,2 4|host|65536";
        for body in bodies.split(' ') {
            assert_eq!(parse(&format!("1337|{}|{body}", body.len())), None, "{body}");
        }
        let padded = |length: usize| parse(&format!("{:length$}", "1337|5|1|2|3"));
        assert!(padded(BYTES_MAX).is_some() && padded(BYTES_MAX + 1).is_none());
    }

    proptest! {
        #[test]
        fn no_package_parses_once_cut_short(
            body in "[1-4](\x01([0-9,]{0,4}|[0-9]{9,22}|\\PC{0,3})){0,7}",
            cut in any::<prop::sample::Index>(),
        ) {
            let whole = frame(&body);
            if let Some(Package::PushSync(event, _)) = Package::parse(&whole) {
                prop_assert!(!event.users().is_empty());
            }
            prop_assert_eq!(Package::parse(&whole[..cut.index(whole.len())]), None);
        }

        #[test]
        fn addresses_read_as_they_were_written(address in any::<SocketAddr>(), id in 0..=ID_MAX) {
            let user = User { id, context: ID_MAX - id };
            let host_port = || HostPort { ip: Some(address.ip().to_canonical()), port: address.port() };
            prop_assert_eq!(Package::parse(&host_register(address)), Some(Package::HostRegister(host_port())));
            let sync = register_sync(user, address);
            prop_assert_eq!(Package::parse(&sync), Some(Package::RegisterSync(user, host_port())));
        }

        #[test]
        fn a_long_event_is_split_with_each_user_once(
            users in prop::collection::vec(0..=ID_MAX, 1..600),
            scale in 0..24,
        ) {
            let event = Event::new(ID_MAX, ID_MAX, ID_MAX, users.iter().map(|user| user >> scale).collect());
            let mut read = Vec::new();
            while read.len() < event.users().len() {
                let (bytes, count) = push_sync(&event, read.len(), Timestamp::NEVER);
                let Some(Package::PushSync(part, time)) = Package::parse(&bytes) else { panic!("{bytes:?}") };
                prop_assert_eq!((part.users().len(), time), (count, Some(Timestamp::NEVER)));
                read.extend_from_slice(part.users());
            }
            prop_assert_eq!(read, event.users());
        }
    }
}
