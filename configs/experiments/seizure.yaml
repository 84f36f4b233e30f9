# One seizure in scalp EEG. It needs eeg/seizure.npz under DATA.
window: 500
sample_rate: 100
