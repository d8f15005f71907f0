//! Applies a reloaded `monitor.users` to the monitors.

use std::sync::Arc;

use tokio::runtime::Handle;

use super::Monitors;
use super::context::STORE_RETRY_AFTER;
use super::entry::StopReason;
use crate::config::{Settings, User};
use crate::protocols::monitor::Transport;
use crate::store::Refusal;

impl Monitors {
    /// The new names and passwords take effect at once. The users' monitors are updated as soon as the store
    /// allows.
    pub fn reload(self: &Arc<Self>, runtime: &Handle, new: Arc<Settings>) {
        let old = self.context.latest.swap(new.clone());
        let [old, new] = [&old.monitor.users, &new.monitor.users];
        let same_name =
            |user: &User, others: &[User]| others.iter().find(|other| other.name == user.name).cloned();
        let changed = old.iter().filter_map(|user| match same_name(user, new) {
            Some(now) => (!now.password.matches(user.password.expose())).then_some((user, true)),
            None => Some((user, false)),
        });
        let added = new.iter().filter(|user| same_name(user, old).is_none()).map(|user| (user, false));
        for (user, is_only_password) in changed.chain(added) {
            let (monitors, name) = (self.clone(), user.name.clone());
            runtime.spawn(async move {
                while monitors.apply_user_change(&name, is_only_password).await.is_err() {
                    tokio::time::sleep(STORE_RETRY_AFTER).await;
                }
            });
        }
    }

    /// Disconnects a user's consumers. Unless only the password has changed, it then restarts the user's monitors,
    /// which record and send only if the user is still listed.
    async fn apply_user_change(self: &Arc<Self>, user: &str, is_only_password: bool) -> Result<(), Refusal> {
        let _loaded = self.refreshed().await?;
        let entries = self.owned_by(user);
        let is_affected = |transport| !is_only_password || transport == Transport::Tcp;
        let entries = entries.iter().filter(|entry| is_affected(entry.definition().transport));
        // Every task is stopped before the store is asked anything, since that may fail.
        for entry in entries.clone() {
            entry.sender.lock().await.stop(StopReason::UserChanged).await;
        }
        if is_only_password {
            return Ok(());
        }
        for entry in entries {
            let mut sender = entry.sender.lock().await;
            sender.stop(StopReason::UserChanged).await;
            self.context
                .store
                .request(self.context.watch(entry.id, Some(&entry.definition()), false))
                .await?;
            self.resume(entry, &mut sender, false);
        }
        Ok(())
    }
}
