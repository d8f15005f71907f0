//! Lets root run a `rouse store` command on a data directory that belongs to the service's user.
//!
//! As root, the command would leave files there that the service cannot open, and would follow any symbolic link that
//! the other user had planted. So it works on the directory from threads that have the owner's identity, and the
//! kernel checks each access. Linux keeps credentials for each thread, and a new thread inherits those of its creator.
//! The command's other threads stay root, and can still write a backup where the service has no access.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, bail};
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::process::{Gid, Uid, geteuid};
use rustix::thread::{set_thread_groups, set_thread_res_gid, set_thread_res_uid};

use crate::store::embedded::Directory;

/// The group `nogroup`. It replaces a directory's group if that is root's, which the owner need not be a member of.
const NO_GROUP: u32 = 65_534;

/// A data directory, which need not exist yet, and the identity with which to use it.
pub struct DataDir {
    path: PathBuf,
    /// `None` unless this process is root and the directory and its store belong to another user.
    owner: Option<Owner>,
}

struct Owner {
    uid: Uid,
    gid: Gid,
    /// The path by which the owner reaches the directory.
    path: PathBuf,
    /// Keeps `path` valid, if that is under `/proc/self/fd`.
    _handle: File,
}

impl DataDir {
    pub fn at(path: &Path) -> Result<Self> {
        let mut directory = Self { path: path.into(), owner: None };
        if !geteuid().is_root() {
            return Ok(directory);
        }
        // If this fails, the store creates the directory or reports why it cannot be used.
        let opened = File::options().read(true).custom_flags(libc::O_DIRECTORY).open(path);
        let found = opened.and_then(|handle| Ok((handle.metadata()?, handle))).ok();
        // A directory that is yet to be created is judged by the one that it will be in.
        let nearest = path.ancestors().find_map(|ancestor| ancestor.metadata().ok());
        check_links_on_path(path, nearest.map_or(0, |metadata| metadata.uid()))?;
        // A server that runs as root, as in a container, keeps root's files in a directory of any owner.
        let is_roots_store =
            Directory::format_file(path).symlink_metadata().is_ok_and(|file| file.uid() == 0);
        let Some((metadata, handle)) = found.filter(|(metadata, _)| metadata.uid() != 0 && !is_roots_store)
        else {
            return Ok(directory);
        };

        let uid = Uid::from_raw(metadata.uid());
        let gid = Gid::from_raw(if metadata.gid() == 0 { NO_GROUP } else { metadata.gid() });
        // A container's volume, or the directory of a systemd `DynamicUser`, is inside one that only root can enter.
        let is_reachable =
            run_as(uid, gid, || Ok(std::path::absolute(path).is_ok_and(|path| path.exists())))?;
        let path = if is_reachable { path.into() } else { path_of(&handle) };
        directory.owner = Some(Owner { uid, gid, path, _handle: handle });
        Ok(directory)
    }

    /// The path as it was given.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The path to use inside [`Self::as_owner`].
    fn owners_path(&self) -> &Path {
        self.owner.as_ref().map_or(&self.path, |owner| &owner.path)
    }

    fn has_same_owner(&self, other: &Self) -> bool {
        let uid = |directory: &Self| directory.owner.as_ref().map(|owner| owner.uid);
        uid(self) == uid(other)
    }

    /// Calls `work` with the directory's path, and with its owner's identity. Threads that `work` starts keep that
    /// identity.
    pub fn as_owner<T: Send>(&self, work: impl FnOnce(&Path) -> Result<T> + Send) -> Result<T> {
        match &self.owner {
            Some(owner) => run_as(owner.uid, owner.gid, || work(&owner.path)),
            None => work(&self.path),
        }
    }

    /// Calls `fill` with the paths of `source` and of this empty directory, for a backup or a repair. It needs access
    /// to both, so it runs as their owner if they have the same one, and otherwise as the user of the command.
    pub fn fill_from<T: Send>(
        &self,
        source: &Self,
        fill: impl FnOnce(&Path, &Path) -> Result<T> + Send,
    ) -> Result<T> {
        if self.has_same_owner(source) {
            return self.as_owner(|path| fill(source.owners_path(), path));
        }
        source.check_links_inside()?;
        let filled = fill(&source.path, &self.path)?;
        // The secret is the one file that is copied unparsed, and a link may have replaced it since the check.
        if let Some(copy) = Directory::secret_file(&self.path)
            && source.owner.is_some()
            && source.read_secret().ok().flatten() != fs::read(&copy).ok()
        {
            _ = fs::remove_file(copy);
            bail!("the secret in {} changed while it was copied; start again", source.path.display());
        }
        Ok(filled)
    }

    /// Copies the generated secret of `source` into this directory. Each is accessed as its own owner.
    pub fn copy_secret_from(&self, source: &Self) -> Result<()> {
        let adopt = |path: &Path, file: &Path| Ok(Directory::open(path)?.adopt_secret(file)?);
        if self.has_same_owner(source) {
            return self.as_owner(|path| match Directory::secret_file(source.owners_path()) {
                Some(file) => adopt(path, &file),
                None => bail!("cannot read the secret in {}; copy it yourself", source.path.display()),
            });
        }
        // The two owners cannot read each other's files, so the secret passes through a file in memory.
        let Some(secret) = source.read_secret()? else { return Ok(()) };
        let mut file = File::from(memfd_create("secret", MemfdFlags::CLOEXEC)?);
        file.write_all(&secret)?;
        self.as_owner(|path| adopt(path, &path_of(&file)))
    }

    /// Reads the generated secret, if there is one, with the owner's rights.
    fn read_secret(&self) -> Result<Option<Vec<u8>>> {
        let Some(file) = Directory::secret_file(&self.path) else { return Ok(None) };
        let name = file.file_name().unwrap_or_default();
        let mut secret = Vec::new();
        self.as_owner(|path| {
            File::open(path.join(name))
                .and_then(|mut opened| opened.read_to_end(&mut secret))
                .map_err(|error| anyhow!("cannot read {} as the directory's owner: {error}", file.display()))
        })?;
        Ok(Some(secret))
    }

    /// Fails if a symbolic link in the directory leads to something that the owner may not read.
    fn check_links_inside(&self) -> Result<()> {
        match self.first_forbidden(Path::is_symlink)? {
            Some(link) => bail!(
                "{} is a symbolic link to something that the directory's owner may not read; remove it",
                link.display()
            ),
            None => Ok(()),
        }
    }

    /// Fails if `target` would be filled as the owner, and the owner may not read every file. A repair would take such
    /// a file for lost.
    pub fn check_readable_for(&self, target: &Self) -> Result<()> {
        if self.has_same_owner(target)
            && let Some(file) = self.first_forbidden(|path| !path.ends_with("lost+found"))?
        {
            bail!(
                "the directory's owner may not read {}; change its owner, or give a new directory as TO",
                file.display()
            );
        }
        Ok(())
    }

    /// Searches the directory for an entry that `is_checked` selects and that the owner may not read.
    fn first_forbidden(&self, is_checked: impl Fn(&Path) -> bool) -> Result<Option<PathBuf>> {
        if self.owner.is_none() {
            return Ok(None);
        }
        let mut folders = vec![PathBuf::new()];
        let mut visited = HashSet::new();
        while let Some(folder) = folders.pop() {
            // A running server removes files meanwhile, so an entry that cannot be examined is skipped.
            for entry in fs::read_dir(self.path.join(&folder)).into_iter().flatten().flatten() {
                let relative = folder.join(entry.file_name());
                if is_checked(&entry.path())
                    && self.as_owner(|path| Ok(is_forbidden(&path.join(&relative))))?
                {
                    return Ok(Some(entry.path()));
                }
                if let Ok(found) = entry.path().metadata()
                    && found.is_dir()
                    && visited.insert((found.dev(), found.ino()))
                {
                    folders.push(relative);
                }
            }
        }
        Ok(None)
    }
}

/// Whether this thread is denied read access to `path`.
fn is_forbidden(path: &Path) -> bool {
    // Without `O_NONBLOCK`, opening a FIFO would wait for a writer.
    let opened = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path);
    opened.is_err_and(|error| error.kind() == ErrorKind::PermissionDenied)
}

/// Fails if `path` goes through a symbolic link that belongs neither to root nor to `owner`, who owns what it leads to.
fn check_links_on_path(path: &Path, owner: u32) -> Result<()> {
    let mut paths = vec![PathBuf::from_iter(path.components())];
    let mut visited = HashSet::new();
    while let Some(next) = paths.pop() {
        for link in next.ancestors() {
            let (Ok(metadata), Ok(target)) = (link.symlink_metadata(), link.read_link()) else { continue };
            if !visited.insert((metadata.dev(), metadata.ino())) {
                continue;
            }
            if metadata.uid() != 0 && metadata.uid() != owner {
                bail!(
                    "{} is a symbolic link of user {}, who does not own the directory; give the directory's real path",
                    link.display(),
                    metadata.uid()
                );
            }
            paths.push(PathBuf::from_iter(link.with_file_name(target).components()));
        }
    }
    Ok(())
}

fn path_of(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

/// Runs `work` on a new thread that has this user and group, and none of root's privileges.
fn run_as<T: Send>(uid: Uid, gid: Gid, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    let failed = |error: io::Error| {
        anyhow!("cannot act as user {}, who owns the directory: {error}; run this as that user", uid.as_raw())
    };
    // Only the effective ids change, so that the other user cannot signal or trace this process.
    let assume_identity = || {
        set_thread_groups(&[])?;
        set_thread_res_gid(None, gid, None)?;
        set_thread_res_uid(None, uid, None)
    };
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().name("owner".into()).spawn_scoped(scope, || {
            assume_identity().map_err(|error| failed(error.into()))?;
            work()
        });
        thread.map_err(failed)?.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}
