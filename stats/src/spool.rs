//! Fixed-width records that are written once and read many times.
//!
//! A build scans its table once, keeps a few words of each row here, and makes
//! its other passes over these records.

/// Words held in memory. Each full buffer is written to the tape.
const BUFFER_WORDS: usize = 1 << 16;

/// Storage outside memory.
pub trait Tape {
    fn write(&mut self, words: &[u32]);
    fn rewind(&mut self);
    /// Fills `words` from what was written.
    fn read(&mut self, words: &mut [u32]);
}

/// What the statistics need of the program around them.
pub trait Host {
    fn new_tape(&self) -> Box<dyn Tape>;
    /// Called often, with the share of the current pass that is done. May unwind to cancel the build.
    fn tick(&self, done: f64);
}

pub struct Spool<'h> {
    host: &'h dyn Host,
    width: usize,
    /// The records after those on the tape.
    tail: Vec<u32>,
    used: usize,
    tape: Option<Box<dyn Tape>>,
    blocks: usize,
}

impl<'h> Spool<'h> {
    pub fn new(host: &'h dyn Host, width: usize) -> Self {
        Self {
            host,
            width,
            tail: Vec::new(),
            used: 0,
            tape: None,
            blocks: 0,
        }
    }

    /// Adds a record, for the caller to fill.
    #[inline(always)]
    pub fn append(&mut self) -> &mut [u32] {
        if self.used == self.tail.len() {
            self.make_room();
        }
        self.used += self.width;
        &mut self.tail[self.used - self.width..self.used]
    }

    #[inline(always)]
    pub fn push(&mut self, record: &[u32]) {
        self.append()
            .iter_mut()
            .zip(record)
            .for_each(|(to, from)| *to = *from);
    }

    fn make_room(&mut self) {
        if self.tail.is_empty() {
            return self
                .tail
                .resize(BUFFER_WORDS.next_multiple_of(self.width), 0);
        }
        self.tape
            .get_or_insert_with(|| self.host.new_tape())
            .write(&self.tail);
        self.used = 0;
        self.blocks += 1;
    }

    /// Reads from the first record. Nothing may be pushed afterwards.
    pub fn read(&mut self) -> Reader<'_, 'h> {
        if let Some(tape) = &mut self.tape {
            tape.rewind();
        }
        Reader {
            spool: self,
            block: Vec::new(),
            at: 0,
            blocks_read: 0,
        }
    }
}

pub struct Reader<'s, 'h> {
    spool: &'s mut Spool<'h>,
    block: Vec<u32>,
    at: usize,
    blocks_read: usize,
}

impl Reader<'_, '_> {
    #[inline(always)]
    pub fn next_record(&mut self) -> Option<&[u32]> {
        if self.at == self.block.len() {
            self.load_block();
        }
        let record = self.block.get(self.at..self.at + self.spool.width)?;
        self.at += record.len();
        Some(record)
    }

    #[cold]
    fn load_block(&mut self) {
        let spool = &mut *self.spool;
        spool
            .host
            .tick(self.blocks_read as f64 / (spool.blocks + 1) as f64);
        match &mut spool.tape {
            Some(tape) if self.blocks_read < spool.blocks => {
                self.block
                    .resize(BUFFER_WORDS.next_multiple_of(spool.width), 0);
                tape.read(&mut self.block);
            }
            _ if self.blocks_read == spool.blocks => {
                spool.tail[..spool.used].clone_into(&mut self.block)
            }
            _ => self.block.clear(),
        }
        self.at = 0;
        self.blocks_read += 1;
    }
}

#[inline]
pub fn split(value: u64) -> [u32; 2] {
    [value as u32, (value >> 32) as u32]
}

#[inline(always)]
pub fn join(words: &[u32]) -> u64 {
    let words = &words[..2];
    u64::from(words[0]) | u64::from(words[1]) << 32
}

/// A host whose tapes are in memory.
pub struct MemoryHost;

impl Host for MemoryHost {
    fn new_tape(&self) -> Box<dyn Tape> {
        Box::new((Vec::new(), 0))
    }

    fn tick(&self, _done: f64) {}
}

impl Tape for (Vec<u32>, usize) {
    fn write(&mut self, words: &[u32]) {
        self.0.extend(words);
    }

    fn rewind(&mut self) {
        self.1 = 0;
    }

    fn read(&mut self, words: &mut [u32]) {
        words.copy_from_slice(&self.0[self.1..][..words.len()]);
        self.1 += words.len();
    }
}
