//! Brings monitors into line with a new `monitor.users`.

use std::sync::Arc;

use tokio::runtime::Handle;

use super::Monitors;
use super::register::ASK_AGAIN_AFTER;
use crate::config::{Settings, User};
use crate::protocols::monitor::Transport;
use crate::store::Refusal;

impl Monitors {
    /// The new names and passwords hold at once. Their monitors follow as soon as the store allows.
    pub fn reload(self: &Arc<Self>, runtime: &Handle, new: Arc<Settings>) {
        let old = self.latest.swap(new.clone());
        let [old, new] = [&old.monitor.users, &new.monitor.users];
        let namesake =
            |user: &User, others: &[User]| others.iter().find(|other| other.name == user.name).cloned();
        let changed = old.iter().filter_map(|user| match namesake(user, new) {
            Some(now) => (!now.password.matches(user.password.expose())).then_some((user, true)),
            None => Some((user, false)),
        });
        let added = new.iter().filter(|user| namesake(user, old).is_none()).map(|user| (user, false));
        for (user, is_only_password) in changed.chain(added) {
            let (monitors, name) = (self.clone(), user.name.clone());
            runtime.spawn(async move {
                while monitors.review(&name, is_only_password).await.is_err() {
                    tokio::time::sleep(ASK_AGAIN_AFTER).await;
                }
            });
        }
    }

    /// Cuts off a user's consumers, and has the monitors record and call only if the user is listed.
    async fn review(self: &Arc<Self>, user: &str, is_only_password: bool) -> Result<(), Refusal> {
        let _read = self.refreshed().await?;
        let entries = self.owned_by(user);
        let is_concerned = |transport| !is_only_password || transport == Transport::Tcp;
        let entries = entries.iter().filter(|entry| is_concerned(entry.definition().transport));
        // All are cut off before the store is asked, since that may fail.
        for entry in entries.clone() {
            entry.seat.lock().await.empty("its user has changed in monitor.users").await;
        }
        for entry in entries.filter(|_| !is_only_password) {
            let mut seat = entry.seat.lock().await;
            seat.empty("its user has changed in monitor.users").await;
            self.asker.ask(self.watch(entry.id, Some(&entry.definition()), false)).await?;
            self.resume(entry, &mut seat, false);
        }
        Ok(())
    }
}
