//! The web service under `/ws`: what a request asks for, and the documents that answer it.

use super::condition::Condition;
use super::markup::{read_fields, write_element, write_field};
use super::{Fields, Format, Row};
use crate::config::{self, User};
use crate::store::Refusal;
use crate::wire::{base64, json};

const PAGE_SIZE_MAX: usize = 1000;

pub enum Call {
    List(Option<u32>, Query),
    /// Clients check their credentials with it. The server keeps no list of devices.
    Devices(Query),
    Create(Fields),
    Update(u32, Fields),
    Delete(u32),
}

pub struct Query {
    start: usize,
    size: usize,
    pub condition: Condition,
}

/// An HTTP status, and the cause and the cure.
pub struct Problem(pub u16, pub String);

impl Problem {
    pub fn bad_request(cause: String) -> Self {
        Self(400, cause)
    }

    /// Another user's monitor is as unknown as one that does not exist.
    pub fn unknown_monitor() -> Self {
        Self(404, "this user has no monitor with that monId".into())
    }
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        Self(503, refusal.cause().into())
    }
}

/// The user that an `Authorization` header proves.
pub fn authenticate<'a>(settings: &'a config::Monitor, header: Option<&str>) -> Result<&'a User, Problem> {
    let basic = header
        .and_then(|header| header.split_once(' '))
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("basic"));
    let credentials = basic.and_then(|(_, credentials)| base64::decode(credentials)).unwrap_or_default();
    let mut parts = credentials.splitn(2, |byte| *byte == b':');
    let user =
        parts.next().zip(parts.next()).and_then(|(name, password)| settings.authenticate(name, password));
    user.ok_or_else(|| {
        Problem(401, "send the name and password of one of monitor.users, with HTTP Basic".into())
    })
}

/// The path without its suffix, and the format that the answer is wanted in.
pub fn negotiate<'a>(path: &'a str, accept: Option<&str>) -> (&'a str, Format) {
    match path.rsplit_once('.') {
        Some((path, "json")) => (path, Format::Json),
        Some((path, "xml")) => (path, Format::Xml),
        _ if accept.is_some_and(|accept| accept.contains("application/json")) => (path, Format::Json),
        _ => (path, Format::Xml),
    }
}

impl Call {
    pub fn read(method: &str, path: &str, query: &str, body: &[u8]) -> Result<Self, Problem> {
        let fields = || read_fields(body).map_err(Problem::bad_request);
        let id = match path.trim_end_matches('/').split('/').collect::<Vec<_>>()[..] {
            ["", "ws", "DeviceCore"] if method == "GET" => {
                return Query::read(query, false).map(Self::Devices);
            }
            ["", "ws", "Monitor"] => None,
            ["", "ws", "Monitor", id] => Some(id.parse().map_err(|_| Problem::unknown_monitor())?),
            _ => return Err(Problem(404, "there is only /ws/Monitor, and GET /ws/DeviceCore".into())),
        };
        match (method, id) {
            ("GET" | "HEAD", id) => Ok(Self::List(id, Query::read(query, true)?)),
            ("POST", None) => fields().map(Self::Create),
            ("PUT", id) => {
                let fields = if body.is_empty() { Fields::new() } else { fields()? };
                let named =
                    fields.iter().find(|(name, _)| name == "monId").map(|(_, id)| id.trim().parse().ok());
                match (id, named) {
                    (Some(id), None) | (None, Some(Some(id))) => Ok(Self::Update(id, fields)),
                    (Some(id), Some(named)) if named == Some(id) => Ok(Self::Update(id, fields)),
                    _ => Err(Problem::bad_request(
                        "monId: name one monitor, in the path or in the body".into(),
                    )),
                }
            }
            ("DELETE", Some(id)) => Ok(Self::Delete(id)),
            _ => Err(Problem(
                405,
                "use GET, POST or PUT on /ws/Monitor, and GET, PUT or DELETE on one monitor".into(),
            )),
        }
    }
}

impl Query {
    fn read(text: &str, is_of_monitors: bool) -> Result<Self, Problem> {
        let mut query = Self { start: 0, size: PAGE_SIZE_MAX, condition: Condition::All(Vec::new()) };
        for (name, value) in url::form_urlencoded::parse(text.as_bytes()) {
            let wrong = |rule: &str| Problem::bad_request(format!("{name}: {rule}"));
            let number = || value.parse::<usize>().map_err(|_| wrong("write a whole number"));
            match &*name {
                "start" => query.start = number()?,
                "size" => query.size = number()?.min(PAGE_SIZE_MAX),
                "condition" if is_of_monitors => {
                    query.condition = Condition::parse(&value).map_err(|rule| wrong(&rule))?
                }
                _ => {}
            }
        }
        Ok(query)
    }

    /// Its page of all the `rows` that meet its condition.
    pub fn page(&self, format: Format, rows: &[Row]) -> Vec<u8> {
        let rest = rows.get(self.start..).unwrap_or_default();
        let (page, later) = rest.split_at(self.size.min(rest.len()));
        let counts = [
            ("resultTotalRows", rows.len()),
            ("requestedStartRow", self.start),
            ("resultSize", page.len()),
            ("requestedSize", self.size),
            ("remainingSize", later.len()),
        ];
        result(format, &Row(counts.map(|(name, count)| (name, count.to_string())).into()), Some(page))
    }
}

/// An answer with one field.
pub fn remark(format: Format, name: &'static str, text: String) -> Vec<u8> {
    result(format, &Row(vec![(name, text)]), None)
}

fn result(format: Format, head: &Row, items: Option<&[Row]>) -> Vec<u8> {
    let mut out = Vec::new();
    let in_xml =
        |out: &mut Vec<u8>, row: &Row| row.0.iter().for_each(|(name, text)| write_field(out, name, text));
    let in_json = |object: &mut json::Object, row: &Row| {
        row.0.iter().for_each(|(name, text)| _ = object.text(name, text))
    };
    match format {
        Format::Xml => write_element(&mut out, "result", |out| {
            in_xml(out, head);
            items.into_iter().flatten().for_each(|row| write_element(out, "Monitor", |out| in_xml(out, row)));
        }),
        Format::Json => json::write_object(&mut out, |result| {
            in_json(result, head);
            if let Some(items) = items {
                result.array("items", items, |out, row| json::write_object(out, |item| in_json(item, row)));
            }
        }),
    }
    out
}
