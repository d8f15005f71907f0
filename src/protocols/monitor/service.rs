//! The web service under `/ws`: what a request asks for, and the documents that answer it.

use serde::Serialize;

use super::condition::Condition;
use super::definition::DefinitionError;
use super::xml::{read_fields, write_element, write_field};
use super::{Fields, Format, Properties};
use crate::config::{self, User};
use crate::store::Refusal;
use crate::wire::base64;

const PAGE_SIZE_MAX: usize = 1000;

/// A parsed request to the web service.
pub enum Call {
    List(Option<u32>, Query),
    /// `GET /ws/DeviceCore`, with which clients check their credentials. The list is always empty.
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

/// An error response: its HTTP status, and a text that gives the cause and the cure.
pub struct HttpError(pub u16, pub String);

impl HttpError {
    pub fn bad_request(cause: String) -> Self {
        Self(400, cause)
    }

    /// Another user's monitor is as unknown as one that does not exist.
    pub fn unknown_monitor() -> Self {
        Self(404, "this user has no monitor with that monId".into())
    }
}

impl From<Refusal> for HttpError {
    fn from(refusal: Refusal) -> Self {
        Self(503, refusal.cause().into())
    }
}

impl From<DefinitionError> for HttpError {
    fn from(error: DefinitionError) -> Self {
        Self::bad_request(error.to_string())
    }
}

/// The user that an `Authorization` header proves.
pub fn authenticate<'a>(settings: &'a config::Monitor, header: Option<&str>) -> Result<&'a User, HttpError> {
    let basic = header
        .and_then(|header| header.split_once(' '))
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("basic"));
    let credentials = basic.and_then(|(_, credentials)| base64::decode(credentials)).unwrap_or_default();
    let mut parts = credentials.splitn(2, |byte| *byte == b':');
    let user =
        parts.next().zip(parts.next()).and_then(|(name, password)| settings.authenticate(name, password));
    user.ok_or_else(|| {
        HttpError(401, "send the name and password of one of monitor.users, with HTTP Basic".into())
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
    pub fn read(method: &str, path: &str, query: &str, body: &[u8]) -> Result<Self, HttpError> {
        let fields = || read_fields(body).map_err(|error| HttpError::bad_request(error.to_string()));
        let id = match path.trim_end_matches('/').split('/').collect::<Vec<_>>()[..] {
            ["", "ws", "DeviceCore"] if method == "GET" => {
                return Query::read(query, false).map(Self::Devices);
            }
            ["", "ws", "Monitor"] => None,
            ["", "ws", "Monitor", id] => Some(id.parse().map_err(|_| HttpError::unknown_monitor())?),
            _ => return Err(HttpError(404, "there is only /ws/Monitor, and GET /ws/DeviceCore".into())),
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
                    _ => Err(HttpError::bad_request(
                        "monId: name one monitor, in the path or in the body".into(),
                    )),
                }
            }
            ("DELETE", Some(id)) => Ok(Self::Delete(id)),
            _ => Err(HttpError(
                405,
                "use GET, POST or PUT on /ws/Monitor, and GET, PUT or DELETE on one monitor".into(),
            )),
        }
    }
}

impl Query {
    fn read(text: &str, is_of_monitors: bool) -> Result<Self, HttpError> {
        let mut query = Self { start: 0, size: PAGE_SIZE_MAX, condition: Condition::All(Vec::new()) };
        for (name, value) in url::form_urlencoded::parse(text.as_bytes()) {
            let wrong = |rule: &str| HttpError::bad_request(format!("{name}: {rule}"));
            let number = || value.parse::<usize>().map_err(|_| wrong("write a whole number"));
            match &*name {
                "start" => query.start = number()?,
                "size" => query.size = number()?.min(PAGE_SIZE_MAX),
                "condition" if is_of_monitors => {
                    query.condition = Condition::parse(&value).map_err(|error| wrong(&error.to_string()))?
                }
                _ => {}
            }
        }
        Ok(query)
    }

    /// Encodes the page that was asked for. `monitors` are all the monitors that meet the condition.
    pub fn page(&self, format: Format, monitors: &[Properties]) -> Vec<u8> {
        let rest = monitors.get(self.start..).unwrap_or_default();
        let (page, later) = rest.split_at(self.size.min(rest.len()));
        let counts = [
            ("resultTotalRows", monitors.len()),
            ("requestedStartRow", self.start),
            ("resultSize", page.len()),
            ("requestedSize", self.size),
            ("remainingSize", later.len()),
        ];
        let head = Properties(counts.map(|(name, count)| (name, count.to_string())).into());
        ResultDocument { head: &head, items: Some(page) }.encode(format)
    }
}

/// An answer with one field.
pub fn single_field(format: Format, name: &'static str, text: String) -> Vec<u8> {
    ResultDocument { head: &Properties(vec![(name, text)]), items: None }.encode(format)
}

/// The body of every answer: some fields, and for a list its monitors.
#[derive(Serialize)]
struct ResultDocument<'a> {
    #[serde(flatten)]
    head: &'a Properties,
    #[serde(skip_serializing_if = "Option::is_none")]
    items: Option<&'a [Properties]>,
}

impl ResultDocument<'_> {
    fn encode(&self, format: Format) -> Vec<u8> {
        match format {
            Format::Xml => self.to_xml(),
            // Writing strings to a `Vec` cannot fail.
            Format::Json => serde_json::to_vec(self).unwrap_or_default(),
        }
    }

    fn to_xml(&self) -> Vec<u8> {
        let mut out = Vec::new();
        write_element(&mut out, "result", |out| {
            write_properties(out, self.head);
            for item in self.items.unwrap_or_default() {
                write_element(out, "Monitor", |out| write_properties(out, item));
            }
        });
        out
    }
}

fn write_properties(out: &mut Vec<u8>, properties: &Properties) {
    for (name, text) in &properties.0 {
        write_field(out, name, text);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_json_answer_keeps_its_fields_in_order() {
        let item = Properties(vec![("monId", "7".into()), ("cstId", "\"é\u{1f}".into())]);
        let head = Properties(vec![("resultSize", "1".into())]);
        let list = ResultDocument { head: &head, items: Some(&[item]) }.encode(Format::Json);
        assert_eq!(list, r#"{"resultSize":"1","items":[{"monId":"7","cstId":"\"é\u001f"}]}"#.as_bytes());
        assert_eq!(single_field(Format::Json, "error", "why".into()), br#"{"error":"why"}"#);
    }
}
