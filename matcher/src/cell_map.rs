//! A table by cell whose cost follows the cells that are used, not the distance between them.

const PAGE: usize = 64;

pub struct CellMap<T> {
    /// For each page of cells, one more than its place in `pages`. The allocator maps these zeros lazily.
    directory: Vec<u32>,
    /// Each with its first cell.
    pages: Vec<(usize, [T; PAGE])>,
}

impl<T: Copy + Default> CellMap<T> {
    pub fn new(cells: usize) -> Self {
        Self { directory: vec![0; cells.div_ceil(PAGE)], pages: Vec::new() }
    }

    #[inline]
    pub fn get(&self, cell: usize) -> T {
        match self.directory[cell / PAGE] {
            0 => T::default(),
            page => self.pages[page as usize - 1].1[cell % PAGE],
        }
    }

    #[inline]
    pub fn entry(&mut self, cell: usize) -> &mut T {
        let page = &mut self.directory[cell / PAGE];
        if *page == 0 {
            self.pages.push((cell - cell % PAGE, [T::default(); PAGE]));
            *page = self.pages.len() as u32;
        }
        &mut self.pages[*page as usize - 1].1[cell % PAGE]
    }

    /// In order, every cell that has an entry, and some that hold the default.
    pub fn cells(&self) -> impl Iterator<Item = usize> + use<T> {
        let mut firsts: Vec<usize> = self.pages.iter().map(|page| page.0).collect();
        firsts.sort_unstable();
        firsts.into_iter().flat_map(|first| first..first + PAGE)
    }
}
