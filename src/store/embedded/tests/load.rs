//! Tests of an overloaded store: what still gets its turn, what stays bounded, and how it stops.

use super::*;

impl Fixture {
    fn with_audience(threads: usize, settings: &str, members: usize) -> (Self, Vec<DeviceId>) {
        let mut fixture = Self::on_threads(threads, "");
        let members = Vec::from_iter(std::iter::repeat_with(DeviceId::random).take(members));
        for device in &members {
            fixture.subscribe(*device, address(9));
        }
        fixture.wait(2);
        (
            Self::start(threads, Arc::new(toml::from_str(settings).unwrap()), fixture.disk, fixture.now),
            members,
        )
    }

    fn submit_broadcast(&mut self) {
        let message = Message::new(address(9), self.now.time + Duration::from_secs(3600), "hi").into();
        self.submit(Request::Publish { message }, Some(Ticket::Link(0)));
    }

    fn replies(&mut self) -> Vec<Reply> {
        std::iter::from_fn(|| self.reply()).collect()
    }
}

#[test]
fn a_fan_out_goes_on_while_senders_keep_the_queue_full() {
    let (mut fixture, members) =
        Fixture::with_audience(1, "[limits]\nsubscription_messages = 99999\ndevice_messages = 99999", 600);
    let send = fixture.subscriber();
    let mut reached = 0;
    fixture.submit_broadcast();
    for _ in 0..100 {
        for _ in 0..40 {
            _ = fixture.jobs.push(Job::new(send(4000), None));
        }
        fixture.step();
        let is_copy = |notice: &Notice| matches!(notice, Notice::Mail { mail, .. } if mail.origin.broadcast().is_some());
        reached += fixture.notices.try_iter().filter(is_copy).count();
    }
    assert_eq!(reached, members.len());
}

#[test]
fn a_broadcast_counts_against_the_quota_from_the_moment_that_it_is_accepted() {
    for threads in [1, 4] {
        let (mut fixture, _) = Fixture::with_audience(threads, "limits.store_size = '100KiB'", 500);
        fixture.call(Request::SenderKey { address: address(9) }).unwrap();
        for _ in 0..10 {
            fixture.submit_broadcast();
        }
        fixture.settle();
        let refusals = Vec::from_iter(fixture.replies().into_iter().filter_map(Result::err));
        assert!(
            refusals.len() == 9 && refusals.iter().all(|refusal| *refusal == Refusal::NearlyFull),
            "{refusals:?}"
        );
    }
}

#[test]
fn a_stop_answers_what_was_queued_even_if_that_needs_other_threads() {
    let (mut fixture, members) = Fixture::with_audience(4, "", 50);
    for device in members {
        fixture.submit(
            Request::Subscribe { device, address: address(200), sender_key: Some("key".into()) },
            Some(Ticket::Link(0)),
        );
        fixture.submit_broadcast();
    }
    fixture.store.stop();
    fixture.settle();
    assert_eq!(fixture.replies().iter().filter(|reply| reply.is_ok()).count(), 100);
    assert!(!fixture.store.is_open());
}

#[test]
fn only_a_few_full_mailboxes_are_searched_at_once() {
    let (mut fixture, members) = Fixture::with_audience(1, "", 20);
    for _ in 0..200 {
        fixture.submit_broadcast();
    }
    fixture.settle();
    fixture.wait(2);
    assert_eq!(fixture.replies().len(), 200);
    for &device in &members {
        fixture.submit(Request::Forget { device }, Some(Ticket::Link(0)));
    }
    let mut answered = 0;
    while answered < members.len() {
        fixture.step();
        let at_once = fixture.replies().len();
        assert!(at_once <= 4, "{at_once}");
        answered += at_once;
    }
    // The forgotten devices' reviews remove the rest of their mail.
    fixture.wait(3);
    assert_eq!(fixture.kinds_days_later(), EMPTY);
}

#[test]
fn a_store_becomes_idle_though_time_passes_during_each_read() {
    let (mut fixture, _) = Fixture::with_audience(1, "", 5);
    fixture.submit_broadcast();
    for _ in 0..20 {
        fixture.now.tick.0 += 10;
        let steps = (0..1000).take_while(|_| {
            fixture.now.time.0 += 10;
            fixture.step()
        });
        assert!(steps.count() < 1000);
    }
}
