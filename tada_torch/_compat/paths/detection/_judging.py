from tada_torch.detection._scoring.judging import Judges
