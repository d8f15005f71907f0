//! Segments as files in a folder, each named `<thread>-<number>.jnl`.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use crate::store::embedded::disk::{Segment, SegmentName, Segments};

pub struct Folder(pub PathBuf);

impl Folder {
    fn path(&self, SegmentName { thread, number }: SegmentName) -> PathBuf {
        self.0.join(format!("{thread}-{number}.jnl"))
    }
}

fn parse(file_name: &str) -> Option<SegmentName> {
    let (thread, number) = file_name.strip_suffix(".jnl")?.split_once('-')?;
    Some(SegmentName { thread: thread.parse().ok()?, number: number.parse().ok()? })
}

impl Segments for Folder {
    fn list(&self) -> io::Result<Vec<SegmentName>> {
        let entries = fs::read_dir(&self.0)?.collect::<io::Result<Vec<_>>>()?;
        Ok(entries.iter().filter_map(|entry| parse(entry.file_name().to_str()?)).collect())
    }

    fn read(&self, name: SegmentName) -> io::Result<Vec<u8>> {
        fs::read(self.path(name))
    }

    fn create(&self, name: SegmentName) -> io::Result<Box<dyn Segment>> {
        let file = File::create(self.path(name))?;
        File::open(&self.0)?.sync_all()?;
        Ok(Box::new(file))
    }

    fn open(&self, name: SegmentName) -> io::Result<Box<dyn Segment>> {
        Ok(Box::new(File::options().write(true).open(self.path(name))?))
    }

    fn remove(&self, name: SegmentName) -> io::Result<()> {
        fs::remove_file(self.path(name))
    }
}

impl Segment for File {
    fn write_at(&mut self, bytes: &[u8], offset: usize) -> io::Result<()> {
        self.write_all_at(bytes, offset as u64)
    }

    fn sync(&mut self) -> io::Result<()> {
        self.sync_data()
    }
}
