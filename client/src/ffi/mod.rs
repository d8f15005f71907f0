//! The C interface. `include/rouse.h` describes each function, and what its caller must ensure: that each pointer is NULL
//! or valid, each string ends in a NUL, and a client is used by one thread at a time and not after it is closed.

mod options;

use std::cell::RefCell;
use std::ffi::{CStr, CString, OsStr, c_char, c_int};
use std::os::unix::ffi::OsStrExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr;
use std::time::Duration;

use crate::{Client, Error, Event, Message};

const OK: c_int = 0;
const BUG: c_int = 9;
const ID_SIZE: usize = 33;

thread_local! {
    static FAILURE: RefCell<(c_int, CString)> = RefCell::default();
}

/// `rouse_client`.
struct Handle {
    client: Client,
    /// Whether a panic has left the client in an unknown state.
    is_broken: bool,
    message: Option<Message>,
    event: CEvent,
    /// What `event` points to.
    texts: [Vec<u8>; 4],
}

/// `rouse_event`.
#[repr(C)]
#[derive(Default)]
struct CEvent {
    kind: c_int,
    service: *const c_char,
    name: *const c_char,
    text: *const c_char,
    length: usize,
    frame: *const c_char,
}

impl Handle {
    /// Stores `event` in the form that C reads. The kinds are those of `rouse.h`.
    fn set_event(&mut self, event: Option<Event>) {
        let (kind, service, name, text, frame): (_, &str, &str, &[u8], &str) = match &event {
            None => (0, "", "", b"", ""),
            Some(Event::Message(message)) => {
                (1, &message.service, &message.from, &message.body, &message.frame)
            }
            Some(Event::Registered { service, name, address }) => (2, service, name, address.as_bytes(), ""),
            Some(Event::Id(id)) => (3, "", "", id.as_bytes(), ""),
            Some(Event::Connected { may_sleep }) => {
                (4, "", "", if *may_sleep { b"may sleep" } else { b"" }, "")
            }
            Some(Event::Disconnected(error)) => (5, "", "", &error.to_string().into_bytes(), ""),
            Some(Event::Asleep) => (6, "", "", b"", ""),
            Some(Event::Woken) => (7, "", "", b"", ""),
            Some(Event::Sent(id)) => (8, "", id, b"", ""),
            Some(Event::Rejected { name, reason }) => (9, "", name, reason.as_bytes(), ""),
        };
        let length = text.len();
        self.texts =
            [service.as_bytes(), name.as_bytes(), text, frame.as_bytes()].map(|text| [text, b"\0"].concat());
        let [service, name, text, frame] = self.texts.each_ref().map(|text| text.as_ptr().cast());
        self.event = CEvent { kind, service, name, text, length, frame };
        self.message = if let Some(Event::Message(message)) = event { Some(message) } else { None };
    }
}

fn code_of(error: &Error) -> c_int {
    match error {
        Error::Invalid(_) => 1,
        Error::DamagedState(_) => 2,
        Error::StateInUse => 3,
        Error::Io { .. } => 4,
        Error::OutboxFull => 5,
        Error::Refused(_) => 6,
        Error::Replaced => 7,
        Error::IdentityRejected => 8,
    }
}

fn fail(code: c_int, text: &str) -> c_int {
    // This may run while the thread ends, when the thread-local is gone.
    _ = FAILURE.try_with(|failure| {
        failure.replace((code, CString::new(text.replace('\0', "")).unwrap_or_default()))
    });
    code
}

/// Runs `call`, and turns an error or a panic into a code. No panic may unwind into C.
fn guard(call: impl FnOnce() -> Result<(), Error>) -> c_int {
    let Ok(outcome) = catch_unwind(AssertUnwindSafe(call)) else {
        return fail(BUG, "the library has panicked");
    };
    match outcome {
        Ok(()) => OK,
        Err(error) => fail(code_of(&error), &error.to_string()),
    }
}

fn null(what: &str) -> Error {
    Error::Invalid(format!("{what} is NULL"))
}

unsafe fn with_client(client: *mut Handle, call: impl FnOnce(&mut Handle) -> Result<(), Error>) -> c_int {
    // SAFETY: `client` is NULL or from `rouse_open`, and no other thread is using it.
    match unsafe { client.as_mut() } {
        None => guard(|| Err(null("the client"))),
        Some(handle) if handle.is_broken => fail(BUG, "the library has panicked before; close this client"),
        Some(handle) => {
            let code = guard(|| call(handle));
            handle.is_broken = code == BUG;
            code
        }
    }
}

unsafe fn bytes<'a>(pointer: *const c_char, what: &str) -> Result<&'a [u8], Error> {
    if pointer.is_null() {
        return Err(null(what));
    }
    // SAFETY: `pointer` is not NULL, and so is a string that outlasts the call.
    Ok(unsafe { CStr::from_ptr(pointer) }.to_bytes())
}

unsafe fn text<'a>(pointer: *const c_char, what: &str) -> Result<&'a str, Error> {
    // SAFETY: `pointer` is NULL or a string that outlasts the call, which is what `bytes` needs.
    str::from_utf8(unsafe { bytes(pointer, what) }?)
        .map_err(|_| Error::Invalid(format!("{what} is not UTF-8")))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn rouse_open(
    url: *const c_char,
    state: *const c_char,
    mut options: *const *const c_char,
) -> *mut Handle {
    let mut opened = ptr::null_mut();
    guard(|| {
        let mut pairs = Vec::new();
        // SAFETY: The array ends in a NULL, and nothing is read beyond the first one. The rest are strings.
        let (url, state) = unsafe {
            while !options.is_null() && !options.read().is_null() {
                pairs.push((
                    text(options.read(), "an option")?,
                    text(options.add(1).read(), "an option's value")?,
                ));
                options = options.add(2);
            }
            (text(url, "the URL")?, bytes(state, "the state file")?)
        };
        let client = Client::open(options::read(url, &pairs)?, OsStr::from_bytes(state))?;
        let (message, event, texts) = Default::default();
        opened = Box::into_raw(Box::new(Handle { client, is_broken: false, message, event, texts }));
        Ok(())
    });
    opened
}

#[unsafe(no_mangle)]
unsafe extern "C" fn rouse_next(client: *mut Handle, timeout_ms: c_int, event: *mut *const CEvent) -> c_int {
    let next = |handle: &mut Handle| {
        if event.is_null() {
            return Err(null("the place for the event"));
        }
        let timeout = timeout_ms.try_into().map_or(Duration::MAX, Duration::from_millis);
        let (shown, outcome) = match handle.client.next_event_within(timeout) {
            Ok(next) => (next, Ok(())),
            Err(error) => (None, Err(error)),
        };
        handle.set_event(shown);
        // SAFETY: `event` is not NULL, and so can be written.
        unsafe { event.write(&raw const handle.event) };
        outcome
    };
    // SAFETY: As the header asks of the caller.
    unsafe { with_client(client, next) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn rouse_acknowledge(client: *mut Handle) -> c_int {
    let acknowledge = |handle: &mut Handle| match &handle.message {
        Some(message) => handle.client.acknowledge(message),
        None => Err(Error::Invalid("the latest event is not a message".into())),
    };
    // SAFETY: As the header asks of the caller.
    unsafe { with_client(client, acknowledge) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn rouse_send(
    client: *mut Handle,
    service: *const c_char,
    body: *const c_char,
    id: *mut c_char,
) -> c_int {
    let send = |handle: &mut Handle| {
        // SAFETY: `service` and `body` are NULL or strings. They are copied, since they may be the latest event's.
        let (service, body) =
            unsafe { (text(service, "the service")?.to_owned(), text(body, "the body")?.to_owned()) };
        let mut given = handle.client.send(&service, &body)?.into_bytes();
        given.resize(ID_SIZE - 1, 0);
        given.push(0);
        if !id.is_null() {
            // SAFETY: `id` is not NULL, and so has room for `ID_SIZE` bytes.
            unsafe { id.copy_from_nonoverlapping(given.as_ptr().cast(), ID_SIZE) };
        }
        Ok(())
    };
    // SAFETY: As the header asks of the caller.
    unsafe { with_client(client, send) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn rouse_network_changed(client: *mut Handle, name: *const c_char) -> c_int {
    let change = |handle: &mut Handle| {
        // SAFETY: `name` is read only if it is not NULL, and then it is a string.
        let name = if name.is_null() { None } else { Some(unsafe { text(name, "the name") }?) };
        handle.client.network_changed(name);
        Ok(())
    };
    // SAFETY: As the header asks of the caller.
    unsafe { with_client(client, change) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn rouse_resume(client: *mut Handle) -> c_int {
    let resume = |handle: &mut Handle| {
        handle.client.resume();
        Ok(())
    };
    // SAFETY: As the header asks of the caller.
    unsafe { with_client(client, resume) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn rouse_forget_identity(client: *mut Handle) -> c_int {
    // SAFETY: As the header asks of the caller.
    unsafe { with_client(client, |handle| handle.client.forget_identity()) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn rouse_close(client: *mut Handle) {
    if !client.is_null() {
        // SAFETY: `client` is from `rouse_open`, and is not used again.
        let handle = unsafe { Box::from_raw(client) };
        _ = catch_unwind(AssertUnwindSafe(|| drop(handle)));
    }
}

#[unsafe(no_mangle)]
extern "C" fn rouse_error() -> *const c_char {
    FAILURE.try_with(|failure| failure.borrow().1.as_ptr()).unwrap_or(c"".as_ptr())
}

#[unsafe(no_mangle)]
extern "C" fn rouse_error_code() -> c_int {
    FAILURE.try_with(|failure| failure.borrow().0).unwrap_or(OK)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_becomes_a_code_and_the_client_is_not_used_again() {
        let folder = tempfile::tempdir().unwrap();
        let state = CString::new(folder.path().join("state").as_os_str().as_bytes()).unwrap();
        // SAFETY: Each pointer is valid, and the client is closed last.
        unsafe {
            let client = rouse_open(c"http://127.0.0.1:1".as_ptr(), state.as_ptr(), ptr::null());
            assert_eq!(with_client(client, |_| panic!("planted")), BUG);
            assert_eq!((rouse_resume(client), rouse_error_code()), (BUG, BUG));
            rouse_close(client);
        }
    }
}
