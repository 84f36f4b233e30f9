from tada_torch.io.series._live.records import MalformedLineError, RecordReader, Roles
