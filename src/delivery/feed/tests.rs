//! A feed between a model mailbox and a device, with the test choosing when each hint and page arrives.

use proptest::prelude::*;

use super::*;
use crate::model::{Address, Message, Origin, ServiceId, Timestamp, Urgency};

const SERVICES: Services = Services(u8::MAX);
const MESSAGES_PER_PAGE: usize = 2;

#[derive(Default)]
struct Fixture {
    mailbox: Vec<Mail>,
    min_urgency: Urgency,
    /// Hints in flight from the store, each with the id of the mail before it.
    hints: Vec<(Mail, MessageId)>,
    page: Option<Page>,
    feed: Feed,
    backfills: Backfills,
    received: Vec<u64>,
}

impl Fixture {
    fn live(min_urgency: Urgency) -> Self {
        let mut fixture = Self { min_urgency, ..Self::default() };
        fixture.catch_up();
        fixture
    }

    /// Adds a message to the mailbox. Ids count from 1.
    fn post(&mut self, urgency: Urgency) {
        let message = Message::new(Address::of(ServiceId(1), &[]), Timestamp::NEVER, "");
        let previous = MessageId(self.mailbox.len() as u64);
        let message = Message { urgency, ..message }.into();
        let mail = Mail { id: MessageId(previous.0 + 1), message, origin: Origin::Direct };
        if urgency >= self.min_urgency {
            self.hints.push((mail.clone(), previous));
        }
        self.mailbox.push(mail);
    }

    fn deliver_hint(&mut self, index: usize, unsent_bytes: usize) {
        let (mail, previous) = self.hints.remove(index);
        if self.feed.should_send(&mail, previous, unsent_bytes) {
            self.received.push(mail.id.0);
        }
    }

    fn set_min_urgency(&mut self, min_urgency: Urgency) {
        let below = std::mem::replace(&mut self.min_urgency, min_urgency);
        if min_urgency < below {
            let held = HeldBack { through: MessageId(self.mailbox.len() as u64), below };
            self.backfills.add(self.feed.release(SERVICES, held));
        }
    }

    /// Reads the next page, if the feed wants one. Returns whether it did.
    fn fetch(&mut self) -> bool {
        let Some(selection) = self.backfills.next_page().or_else(|| self.feed.next_page(SERVICES)) else {
            return false;
        };
        let mut range =
            self.mailbox.iter().filter(|mail| mail.id > selection.after && mail.id <= selection.through);
        let mut page = Page { through: selection.after, ..Page::default() };
        for mail in range.by_ref().take(MESSAGES_PER_PAGE) {
            let urgency = mail.message.urgency;
            if urgency >= self.min_urgency && selection.below.is_none_or(|below| urgency < below) {
                page.mail.push(mail.clone());
            }
            page.through = mail.id;
        }
        page.more = range.next().is_some();
        self.page = Some(page);
        true
    }

    fn deliver_page(&mut self) {
        let Some(page) = self.page.take() else { return };
        if self.backfills.is_empty() {
            self.feed.on_page(&page);
        } else {
            self.backfills.on_page(&page);
        }
        self.received.extend(page.mail.iter().map(|mail| mail.id.0));
    }

    fn catch_up(&mut self) {
        self.deliver_page();
        while self.fetch() {
            self.deliver_page();
        }
    }
}

#[test]
fn live_mail_goes_out_with_no_reading_of_the_mailbox() {
    let mut fixture = Fixture::live(Urgency::VeryLow);
    for _ in 0..3 {
        fixture.post(Urgency::Normal);
        fixture.deliver_hint(0, 0);
    }
    assert!(!fixture.fetch());
    assert_eq!(fixture.received, [1, 2, 3]);
}

#[test]
fn a_hint_that_overtakes_another_waits_for_a_page() {
    let mut fixture = Fixture::live(Urgency::VeryLow);
    for _ in 0..2 {
        fixture.post(Urgency::Normal);
    }
    fixture.deliver_hint(1, 0);
    assert!(fixture.received.is_empty());
    fixture.catch_up();
    fixture.deliver_hint(0, 0);
    assert_eq!(fixture.received, [1, 2]);
}

#[test]
fn a_hint_that_passes_the_last_page_leads_to_another() {
    let mut fixture = Fixture::default();
    fixture.fetch();
    fixture.post(Urgency::Normal);
    fixture.deliver_hint(0, 0);
    fixture.catch_up();
    assert_eq!(fixture.received, [1]);
}

#[test]
fn a_release_skips_no_mail_whose_hint_is_on_its_way() {
    let mut fixture = Fixture::live(Urgency::Normal);
    fixture.post(Urgency::Normal);
    fixture.post(Urgency::Low);
    fixture.set_min_urgency(Urgency::VeryLow);
    fixture.catch_up();
    fixture.deliver_hint(0, 0);
    fixture.post(Urgency::Normal);
    fixture.deliver_hint(0, 0);
    assert_eq!(fixture.received, [1, 2, 3]);
}

#[derive(Clone, Debug)]
enum Action {
    Post(Urgency),
    DeliverHint { index: usize, is_socket_full: bool },
    LoseHint(usize),
    Want(Urgency),
    Fetch,
    DeliverPage,
}

fn action() -> impl Strategy<Value = Action> {
    let urgency = || prop_oneof![Just(Urgency::Low), Just(Urgency::Normal)];
    prop_oneof![
        5 => urgency().prop_map(Action::Post),
        4 => (0..3usize, prop::bool::weighted(0.1))
            .prop_map(|(index, is_socket_full)| Action::DeliverHint { index, is_socket_full }),
        1 => (0..3usize).prop_map(Action::LoseHint),
        2 => urgency().prop_map(Action::Want),
        4 => Just(Action::Fetch),
        4 => Just(Action::DeliverPage),
    ]
}

proptest! {
    #[test]
    fn all_mail_arrives_and_what_is_never_held_back_arrives_once_and_in_order(
        actions in prop::collection::vec(action(), 1..120),
    ) {
        let (mut fixture, mut has_lost_a_hint) = (Fixture::default(), false);
        for action in actions {
            // A connection has one request under way at most.
            let is_free = fixture.page.is_none();
            match action {
                Action::Post(urgency) => fixture.post(urgency),
                Action::DeliverHint { index, is_socket_full } if index < fixture.hints.len() => {
                    fixture.deliver_hint(index, if is_socket_full { Feed::WINDOW_BYTES } else { 0 });
                }
                Action::LoseHint(index) if index < fixture.hints.len() => {
                    fixture.hints.remove(index);
                    has_lost_a_hint = true;
                }
                Action::Want(min_urgency) if is_free => fixture.set_min_urgency(min_urgency),
                Action::Fetch if is_free => {
                    fixture.fetch();
                }
                Action::DeliverPage => fixture.deliver_page(),
                _ => {}
            }
        }
        fixture.deliver_page();
        fixture.set_min_urgency(Urgency::Low);
        while !fixture.hints.is_empty() {
            fixture.deliver_hint(0, 0);
        }
        // A real store eventually notices a lost hint, and makes the device read its mailbox again.
        if has_lost_a_hint {
            fixture.feed.mark_stale();
        }
        fixture.catch_up();

        prop_assert!(fixture.mailbox.iter().all(|mail| fixture.received.contains(&mail.id.0)), "{:?}", fixture.received);
        let is_normal = |id: &&u64| fixture.mailbox[**id as usize - 1].message.urgency == Urgency::Normal;
        prop_assert!(fixture.received.iter().filter(is_normal).is_sorted_by(|one, next| one < next));
    }
}
