mod causes;
mod crashes;
mod damage;
mod findings;
mod format;
mod merging;
mod resuming;
mod samples;
